"""Traders who send flow along the paths of a pool."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._model.block import Local, Units
from ..._numerics.arrays import dot, places_of, starts_of, unit
from ..._numerics.graphs.path_gram import EdgeList, lower_gram
from ..._numerics.graphs.path_sets import PathSets
from ..._numerics.linalg.screened import Coupling, Linear
from ..._numerics.linalg.systems import PriceMatrix
from ..._numerics.linalg.tiled import Tiling
from ..._numerics.types import GoodMask, PerGood, PerTrader, Scalar
from ..recipes.choice_block import ChoiceBlock, Levels
from .network import Network, open_arcs
from .storage import Traffic, Trips

_FEWEST_SCREENED = 600  # Links. With fewer, factoring them all costs less than iterating on the loose ones.


class PathBlock(ChoiceBlock):
    """The conditions of traders who choose among a pool's paths.

    Its units do not depend on the paths, so a point keeps its meaning as they come and go.
    """

    network: Network
    trips: Trips
    paths: PathSets
    flow_unit: Scalar
    units: Units

    def __init__(self, network: Network, trips: Trips, paths: PathSets, units: Units):
        self.network, self.trips, self.paths, self.units = network, trips, paths, units
        self.flow_unit = unit(jnp.where(units.stocked, units.goods, 0).mean())

    @property
    def usable(self) -> Bool[Array, "traders slots"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.paths.filled & self.units.funded[:, None]

    @property
    def crowding(self) -> PerGood:
        """The part of each edge that a unit of flow takes up."""
        return self.flow_unit / self.units.goods

    @property
    def workspace(self) -> int:
        edges, paths = self.units.goods.size, self.paths
        matrices = 6 * edges**2 if edges < _FEWEST_SCREENED else 2 * Tiling(edges).size
        return 5 * paths.pieces.arcs.size + 3 * paths.touched.size + 30 * self.usable.size + matrices

    def _weights(self, weights: PerTrader) -> PerTrader:
        return weights / 4  # Most traders end with about three paths.

    def _per_arc(self, x: PerGood) -> Float[Array, " arcs"]:
        return x if self.network.directed else jnp.tile(x, 2)

    def costs(self, prices: PerGood) -> Levels:
        return self.paths.along_paths(self._per_arc(prices * self.crowding))

    def _use(self, levels: Levels) -> PerGood:
        return self.network._fold(self.paths.onto_arcs(levels, self.network.arcs.edges.size)) * self.crowding

    def _bottlenecks(self) -> Levels:
        return self.paths.along_paths(self._per_arc(self.crowding), largest=True)

    def _burdens(self, weights: Levels) -> PerGood:
        most = self.paths.onto_arcs(weights, self.network.arcs.edges.size, largest=True)
        return most.reshape(-1, self.network.num_edges).max(axis=0) * self.crowding

    def _matrix(self, shares: Levels, spread: Levels, mean: PerTrader) -> PriceMatrix:
        edges, crowding, gains, mean_gains = self.network.num_edges, self.crowding, spread**2, mean**2

        def entries(chosen: GoodMask) -> EdgeList:
            return EdgeList.of(self.paths, self.network.arcs.edges, chosen, shares)

        if edges < _FEWEST_SCREENED:
            lower = lower_gram(entries(jnp.ones(edges, bool)), spread, mean, Tiling(edges, side=edges))
            dense = lower.reshape(edges, edges) * crowding[:, None] * crowding[None]
            return PriceMatrix(jnp.zeros_like(crowding), dense=dense)

        def times(step: PerGood) -> PerGood:
            costs, ones = self.costs(step), jnp.ones_like(shares[0])
            average = dot(shares * costs, ones)[:, None]
            pulls = gains * (costs - average)
            # The pulls add up to 0 but for rounding, which their size would make matter beside the mean's term.
            return self._use(pulls + shares * (mean_gains[:, None] * average - dot(pulls, ones)[:, None]))

        def solver(chosen: GoodMask, diagonal: PerGood) -> Linear:
            # The Gram matrix counts a unit of flow as 1 on every link, so the rest is brought to those units.
            tiling, listed, ranks = Tiling(edges), places_of(chosen, edges), starts_of(chosen.astype(jnp.int32))
            lower = lower_gram(entries(chosen), spread, mean, tiling)
            own = (diagonal / crowding**2).at[listed].get(mode="fill", fill_value=1)
            solve = tiling.solver(*jax.lax.stop_gradient((lower, own)), chosen.sum(dtype=jnp.int32))

            def substitute(right: PerGood) -> PerGood:
                return solve((right / crowding).at[listed].get(mode="fill", fill_value=0))[ranks] / crowding

            return substitute

        # This is exact for a link that lies on one of a trader's paths, and too large for one that lies on several.
        bound = self._use(gains * (1 - shares) + mean_gains[:, None] * shares) * crowding
        return PriceMatrix(jnp.zeros_like(crowding), coupling=Coupling(times, bound, solver))

    def plan(self, local: Local, prices: PerGood, incomes: PerTrader) -> Traffic:
        levels, allowed = local.quantities[0] * self.flow_unit, open_arcs(self.network, self.trips.origins)
        pieces = self.paths.pieces
        sources = self.trips.groups.at[pieces.paths // levels.shape[1]].get(mode="clip")
        flows = jnp.zeros(allowed.shape, levels.dtype)
        flows = flows.at[pieces.arcs, sources[:, None]].add(pieces.of_paths(levels)[:, None], mode="drop")
        # A warm start's paths may come from another network. Cut off here, they fail the certificate.
        return Traffic(jnp.where(allowed, flows, 0), levels.sum(axis=1))
