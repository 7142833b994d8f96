"""A user's own concave function as a utility."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._model.abilities import Domain, Smooth
from ..._model.faults import wanted_without_supply
from ..._model.frames import like_ordered
from ..._model.inputs import Fault, as_floats, entry_fault, improper_entries
from ..._model.padding import Axes, laid_out
from ..._model.traders import Traders
from ..._numerics.jaxpr.fingerprints import Call
from ..._numerics.linalg.rows import PerRow
from ..._numerics.tables import Dense
from ..._numerics.types import Allocation, Data, GoodMask, PerGood, PerTrader, Scalar, TraderMask
from ..constrained.preferences import constrained
from ..utility import Utility

Function: TypeAlias = Callable[[Any, PerGood], Scalar]


class Concave(Utility, Smooth):
    """Utilities given by your own concave JAX function.

    A trader's utility for the bundle x is `fn(params, x)`, with that trader's slice of the parameters. The function
    must be concave, or an increasing function of a concave one, and twice differentiable where every amount is
    positive. The certificate's bound on regret rests on concavity. So outside `jit` and `vmap`, `solve` and `demand`
    test it at a few bundles, and warn where it plainly fails.

    Args:
        fn: A function that takes one trader's slice of `params` and a bundle of shape (goods,), and returns a scalar.
        params: A pytree of arrays whose leading axis runs over the traders.
        num_goods: The number of goods. By default it is read from the bounds, or else from the last axis of the
            parameters.
        lower: The least that a trader may hold, which is at least 0. Give one number, one for each good, or an array of
            shape (traders, goods).
        upper: The most that a trader may hold, in any of the shapes that `lower` takes.
        convex_indirect: Whether you declare that indirect utility is convex in prices, as `check_quah` may suggest.
        constraints: A function that takes the same arguments as `fn`, and returns numbers that must be at most 0. Each
            must be convex and twice differentiable in the bundle.

    Raises:
        ValueError: If the arrays of `params` do not share a leading axis, the number of goods is unclear, the bounds
            have the wrong shape, or `fn` fails on a bundle or does not return a scalar.

    Examples:
        >>> utility = jm.Concave(lambda a, x: jnp.sum(a * jnp.sqrt(x)), jnp.ones((1, 2)), upper=[100, 70])
        >>> [round(x, 2) for x in utility.demand(prices=[3, 1], incomes=[100])[0].tolist()]
        [10.0, 70.0]
    """

    fn: Callable[[Any, PerGood], Scalar] = eqx.field(static=True)
    params: Any
    lower: Allocation
    upper: Allocation
    _opened: Function | None = eqx.field(static=True)
    _captured: tuple[Array, ...]
    _declared_convex: bool = eqx.field(static=True)
    _constraints: tuple["_Bound", ...] = ()

    def __init__(
        self,
        fn: Callable[[Any, PerGood], Scalar],
        params: Any,
        *,
        num_goods: int | None = None,
        lower: Data = 0.0,
        upper: Data = float("inf"),
        convex_indirect: bool = False,
        constraints: Function | None = None,
    ):
        self.fn, self._declared_convex = fn, convex_indirect
        params, lower, upper = like_ordered((params, lower, upper))
        self.params = jax.tree.map(_as_parameter, params, is_leaf=_is_list_of_numbers)
        leaves = jax.tree.leaves(self.params)
        if len({leaf.shape[:1] for leaf in leaves}) != 1 or leaves[0].ndim == 0:
            raise ValueError(
                f"params holds shapes {[leaf.shape for leaf in leaves]}. Give each array a leading axis of traders, "
                "and pass at least one, even if fn ignores it."
            )
        like = next((leaf for leaf in leaves if eqx.is_inexact_array(leaf)), None)
        lower, upper = as_floats(lower, "lower", like), as_floats(upper, "upper", like)
        widths = {x.shape[-1] for x in (lower, upper) if x.ndim} - {1} or {x.shape[-1] for x in leaves if x.ndim > 1}
        if num_goods is None and len(widths) != 1:
            raise ValueError("The number of goods is not clear from the shapes of params. Pass `num_goods`.")
        if num_goods is not None and not (isinstance(num_goods, int | np.integer) and num_goods > 0):
            raise ValueError(f"num_goods is {num_goods!r}. Give a whole number above 0.")
        shape = (len(leaves[0]), num_goods or widths.pop())
        try:
            self.lower, self.upper = jnp.broadcast_to(lower, shape), jnp.broadcast_to(upper, shape)
        except ValueError:
            raise ValueError(
                f"The bounds have shapes {lower.shape} and {upper.shape}. Make them broadcast to {shape}."
            ) from None
        try:
            self._opened, self._captured = _open_closure(fn, self.params, self.lower)
        except (TypeError, ValueError, IndexError) as error:
            guessed = "" if num_goods else " That number was read from the shapes; if it is wrong, pass `num_goods`."
            raise ValueError(
                f"fn(params, x) fails for one trader's params and a bundle x of {shape[1]} goods.{guessed} "
                f"It raised {type(error).__name__}: {error}"
            ) from error
        if (result := jax.eval_shape(self.value, self.lower).shape[1:]) != ():
            raise ValueError(f"fn returns shape {result} for one trader. Make it return a scalar.")
        if constraints is not None:
            self._constraints = (_Bound(constraints, *_open_closure(constraints, self.params, self.lower)),)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of traders and the number of goods."""
        return self.lower.shape[-2], self.lower.shape[-1]

    @property
    def convex_indirect(self) -> bool:
        """Whether indirect utility was declared to be convex in prices."""
        return self._declared_convex

    def _layout(self) -> Any:
        """`fn` takes a fixed number of goods. Its constraints could not be lifted from an added trader."""
        each = Axes("t")
        return (
            self if self._constraints else laid_out(self, params=each, _captured=each, lower=Axes("t", 0), upper=each)
        )

    def _domain(self) -> Domain:
        return Domain(jnp.ones(self.shape, bool), (self.lower, self.upper))

    def value(self, allocation: Data) -> PerTrader:
        """Return each trader's utility for their bundle, by calling `fn`.

        Args:
            allocation: The amount of each good that each trader holds, of shape (traders, goods).

        Returns:
            The utilities, of shape (traders,).

        Raises:
            ValueError: If the allocation has the wrong shape or names.
        """
        fn, params = (self.fn, self.params) if self._opened is None else (self._opened, (self.params, self._captured))
        with jax.default_matmul_precision("highest"):
            return jax.vmap(fn)(params, self._as_allocation(allocation))

    def _excess(self, allocation: Allocation) -> PerRow:
        (bound,) = self._constraints
        fn, params = (bound.fn, self.params) if bound.opened is None else (bound.opened, (self.params, bound.captured))
        with jax.default_matmul_precision("highest"):
            return jax.vmap(lambda *own: jnp.ravel(jnp.asarray(fn(*own))))(params, allocation).astype(allocation.dtype)

    def _user_calls(self, closed_form: bool = True) -> list[Call]:
        return [Call(Concave._evaluated, self), *super()._user_calls(closed_form)]

    def _evaluated(self) -> tuple[PerTrader, PerRow | None]:
        bundles = self._some_bundles()
        return self.value(bundles), self._excess(bundles) if self._constraints else None

    def _traders(self, closed_form: bool = True) -> Traders:
        traders = super()._traders(closed_form)
        return Traders((constrained(traders.groups[0], curved=(self,)),)) if self._constraints else traders

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        crossed = "Trader {trader} has upper bound {value} for good {good}, below the lower bound. Raise it."
        return [
            improper_entries(Dense(self.lower), "lower bound"),
            entry_fault(Dense(self.upper), ~(self.upper >= self.lower), crossed),
            wanted_without_supply(jnp.ones_like(stocked), stocked),
        ]


class _Bound(eqx.Module):
    """The user's constraints, as `_open_closure` leaves them."""

    fn: Function = eqx.field(static=True)
    opened: Function | None = eqx.field(static=True)
    captured: tuple[Array, ...]


def _open_closure(fn: Function, params: Any, bundles: Allocation) -> tuple[Function | None, tuple[Array, ...]]:
    """If `fn` closes over traced values, a function of `((params, values), bundle)`, and each trader's copy of them.

    Left inside a static function they would be invisible to the implicit derivative, which would silently be zero.
    """

    def widest(tree: Any) -> Any:
        return jax.tree.map(lambda x: x.astype(float) if eqx.is_inexact_array(x) else x, tree)

    example = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), (params, bundles))
    fn = jax.default_matmul_precision("highest")(fn)  # It is traced here, before a solve could ask for that.
    if not jax.closure_convert(fn, *example)[1]:
        return None, ()
    opened, captured = jax.closure_convert(fn, *widest(example))  # A market may yet widen the utility's numbers.
    dtypes = [value.dtype for value in captured]

    def function(each: Any, bundle: PerGood) -> Scalar:
        values = (value.astype(dtype) for value, dtype in zip(each[1], dtypes, strict=True))
        return jnp.asarray(opened(*widest((each[0], bundle)), *values)).astype(bundle.dtype)

    return function, tuple(jnp.broadcast_to(value, (len(bundles), *value.shape)) for value in captured)


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(isinstance(leaf, int | float) for leaf in jax.tree.leaves(node))


def _as_parameter(leaf: Any) -> Array:
    """Integer arrays stay so, since a function may index with them."""
    return (
        jnp.asarray(leaf) if getattr(getattr(leaf, "dtype", None), "kind", "f") in "iub" else as_floats(leaf, "params")
    )
