"""The built-in model for `train`: a network that shares a subsidy among the buyers of a Fisher market."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..._markets import FisherMarket
from ..._numerics.arrays import divide

_FEATURES = 3


class Subsidies(eqx.Module):
    """Add the part `share` of all budgets to the market. One network scores each buyer, and a softmax divides it.

    The last layer starts at zero, so an untrained model gives every buyer the same.
    """

    network: eqx.nn.MLP
    share: float = eqx.field(static=True)

    def __init__(self, key: PRNGKeyArray, share: float = 0.25, width: int = 32, depth: int = 2):
        network = eqx.nn.MLP(_FEATURES, "scalar", width, depth, jax.nn.tanh, use_final_bias=False, key=key)
        self.network = eqx.tree_at(lambda each: each.layers[-1].weight, network, replace_fn=jnp.zeros_like)
        self.share = share

    def __call__(self, market: FisherMarket) -> FisherMarket:
        if not isinstance(market, FisherMarket):
            raise ValueError(f"The model subsidies needs a Fisher market, and was given a {type(market).__name__}.")
        budgets, (buyers, goods) = market.budgets, market.shape
        even_split = jnp.broadcast_to(market.supply / buyers, (buyers, goods))
        even_prices = divide(budgets.sum() / goods, market.supply, budgets.sum())
        facts = (budgets, market.utility.value(even_split), market.utility.indirect(even_prices, budgets))
        # Each fact is taken against its mean over the buyers, so that the network works in any units.
        features = jnp.stack([jnp.arcsinh(2 * divide(x, jnp.abs(x).mean()) - 2) for x in facts], axis=1)
        portions = jax.nn.softmax(jax.vmap(self.network)(features.astype(budgets.dtype)))
        subsidies = self.share * budgets.sum() * portions.astype(budgets.dtype)
        return eqx.tree_at(lambda each: each.budgets, market, budgets + subsidies)
