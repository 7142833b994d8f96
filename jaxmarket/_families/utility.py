"""`Utility`, the base class of every family, and what its operations return: a sum, and a restriction."""

import abc
from collections.abc import Hashable, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.abilities import Domain, Homogeneous, KeepsMoney, Smooth, domain_of
from .._model.faults import demand_faults
from .._model.inputs import Fault, Labels, as_dense, as_floats, by_name, is_nested, one_each, trader_fault, unique_names
from .._model.padding import Axes, laid_out, layout_of, replaced
from .._model.preferences import TraderPreferences
from .._model.traders import Traders
from .._numerics.arrays import concrete, example_of
from .._numerics.groups import summed
from .._numerics.jaxpr.fingerprints import Call, UserCode, is_users_class, jit_afresh, traced_afresh, user_calls
from .._numerics.linalg.rows import PerRow, Rows
from .._numerics.tables import SparseMatrix
from .._numerics.types import Allocation, Data, GoodMask, PerGood, PerTrader, Plan, TraderMask
from .concave.preferences import ClosedForm, Searched
from .concavity import warn_unless_concave
from .constrained.preferences import Constrained, constrained, is_dense


class Utility(eqx.Module, UserCode):
    """The base class of all utilities: the preferences of a group of traders over the same goods.

    A *family* is one kind of utility, such as `Linear`. To add one, write a subclass with its parameters as fields, and
    define `shape` and `value`. If the subclass also defines `demand(prices, incomes)`, the solvers use that closed
    form, and it is checked against `value`.

    `u1 + u2` is the utility whose value is the sum of the two. Adding raises `ValueError` if the two differ in shape or
    in names, or if either is sparse, a network's or `QuasiLinear`.

    Examples:
        >>> class Roots(jm.Utility):
        ...     weights: jax.Array
        ...
        ...     @property
        ...     def shape(self):
        ...         return self.weights.shape
        ...
        ...     def value(self, allocation):
        ...         return (self.weights * jnp.sqrt(allocation)).sum(axis=1)
        >>> Roots(jnp.array([[1.0, 2.0]])).value(jnp.array([[4.0, 9.0]])).round(2).tolist()
        [8.0]
    """

    _labels: Labels = eqx.field(default=Labels(), init=False, repr=False)

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The number of traders and the number of goods."""

    @abc.abstractmethod
    def value(self, allocation: Data) -> PerTrader:
        """Return each trader's utility for their bundle.

        A subclass's `value` must be concave, or an increasing function of something concave. It must also be twice
        differentiable wherever every amount is positive.

        Args:
            allocation: The amount of each good that each trader holds, of shape (traders, goods).

        Returns:
            The utilities, of shape (traders,).

        Examples:
            >>> jm.Linear([[1, 4]]).value([[2, 1]]).tolist()
            [6.0]
        """

    def demand(self, prices: Data, incomes: Data, init: Data = None) -> Allocation:
        """Return a best bundle that each trader can afford at the given prices.

        Where there is no closed form, the bundle is found by a numerical search and then certified. The search is by
        projected gradient, or by an interior point for traders with a feasible set or a sum with kinks.

        Args:
            prices: The price of each good, of shape (goods,), or one number for all.
            incomes: What each trader can spend, of shape (traders,), or one number for all.
            init: An allocation of shape (traders, goods), from which a search by projected gradient starts.

        Returns:
            The bundles, of shape (traders, goods). Under `jit` and `vmap`, a bundle that cannot be certified is NaN.

        Raises:
            ValueError: If an argument has the wrong shape or names; or, outside `jit` and `vmap`, if a trader's bundle
                cannot be certified.
        """
        guess = None if init is None else self._as_allocation(init, "init")
        traders = self._traders(closed_form=False)
        with traced_afresh(self._user_calls(closed_form=False)):  # A subclass's own `demand` may be the caller.
            plan, bundles = _demand(traders, *self._as_terms(prices, incomes), guess)
            warn_unless_concave(traders, plan, self._labels)
        return self._certified(bundles, traders)

    def indirect(self, prices: Data, incomes: Data) -> PerTrader:
        """Return each trader's indirect utility, which is the most utility that they can afford.

        This is Definition 2 of the paper that the library follows.

        Args:
            prices: The price of each good, of shape (goods,), or one number for all.
            incomes: What each trader can spend, of shape (traders,), or one number for all.

        Returns:
            The indirect utilities, of shape (traders,).

        Raises:
            ValueError: If an argument has the wrong shape or names; or, outside `jit` and `vmap`, if the search for a
                trader's best bundle fails.
        """
        return self._certified(_indirect(self._traders(), *self._as_terms(prices, incomes)), self._traders())

    @property
    def convex_indirect(self) -> bool:
        """Whether indirect utility is known to be convex in prices.

        If it is, the paper's guarantee for `Tatonnement` (Theorem 7) covers a Fisher market of these traders.
        """
        return False

    def named(self, traders: Sequence[Hashable] | None = None, goods: Sequence[Hashable] | None = None) -> Self:
        """Return the same utility with names for its traders or goods, as if it had been built from a DataFrame.

        Args:
            traders: A name for each trader. If this is left out, the traders keep any names that they have.
            goods: A name for each good. If this is left out, the goods keep any names that they have.

        Returns:
            A copy of the utility that carries the names.

        Raises:
            ValueError: If there are too many or too few names, or a name is repeated.

        Examples:
            >>> utility = jm.Linear([[1, 4]]).named(["Ann"], ["tea", "milk"])
            >>> utility.value({"Ann": {"milk": 2}}).tolist()
            [8.0]
        """
        names = [self._labels.traders, self._labels.goods]
        for axis, (given, kind) in enumerate(((traders, "trader"), (goods, "good"))):
            if given is not None:
                if len(given) != self.shape[axis]:
                    raise ValueError(f"There are {len(given)} names for {self.shape[axis]} {kind}s. Give one for each.")
                names[axis] = unique_names(given, kind)
        # A subclass need never have set its labels, and `tree_at` cannot replace what is not there.
        return replaced(self, _labels=Labels(*names))

    def subject_to(self, matrix: Data, bound: Data, *, equal: bool | Sequence[bool] = False) -> "Utility":
        """Give each trader a feasible set: they may hold only the bundles x with `matrix @ x <= bound`.

        Args:
            matrix: The constraints' coefficients. The shape is (constraints, goods) if all traders share them, and
                otherwise (traders, constraints, goods).
            bound: The constraints' right-hand sides, of shape (constraints,) or (traders, constraints). A bound of inf
                is no limit.
            equal: Whether the bounds must be met exactly. Give one answer for all constraints, or one for each.

        Returns:
            A utility with the same values, whose traders are limited to their feasible sets.

        Raises:
            ValueError: If the utility is sparse or a network's, or the arguments' shapes or names do not fit it.

        Examples:
            >>> one_seat = jm.Linear([[3, 2]]).subject_to([[1, 1]], [1])
            >>> [round(x, 2) for x in one_seat.demand(prices=[3, 1], incomes=[2])[0].tolist()]
            [0.5, 0.5]
        """
        return Restricted(self, matrix, bound, equal)

    def __add__(self, other: "Utility") -> "Utility":
        return Sum(self, other) if isinstance(other, Utility) else NotImplemented

    def _traders(self, closed_form: bool = True) -> Traders:
        """Return these traders as the solvers see them.

        Without `closed_form`, a subclass's own `demand` is not used.
        """
        kind = ClosedForm if closed_form and type(self).demand is not Utility.demand else Searched
        return Traders((kind(self, self if isinstance(self, Smooth) else None),))

    def _traders_under_quotas(self) -> Traders:
        """Return these traders in a form in which each can face prices of their own."""
        return Traders(
            self._traders().each(lambda group: group if isinstance(group, Homogeneous) else constrained(group))
        )

    def _user_calls(self, closed_form: bool = True) -> list[Call]:
        if not is_users_class(self):
            return user_calls(list(vars(self).values()))
        states_demand = closed_form and type(self).demand is not Utility.demand
        return [Call(_some_values, self), Call(_some_demands if states_demand else None, self)]

    def _some_bundles(self) -> Allocation:
        return jnp.ones(self.shape, getattr(example_of(self), "dtype", float))

    def _layout(self) -> Any:
        """Return the layout that says how to pad this utility, as `_model/padding.py` defines it.

        This default has no layout, so only markets of equal shapes are solved together.
        """
        return self

    def _with_copies(self, counts: PerGood) -> "Utility":
        """Return the utility for `counts` copies of each good, held as one good.

        A family for which copies are just more of the same good returns itself.
        """
        raise ValueError(
            f"The goods of {type(self).__name__} traders cannot be resampled. That needs Linear, QuasiLinear, "
            "Leontief, CobbDouglas, CES or the general PiecewiseLinear. "
            'To take the traders for the sample, set `over` to "traders".'
        )

    def _copies_factor(self, counts: PerGood) -> PerTrader:
        """Return the factor by which each trader's value under `_with_copies` must be multiplied."""
        return jnp.ones(self.shape[0], counts.dtype)

    def _certified(self, results: Array, traders: Traders) -> Array:
        """Return the results, or outside `jit` and `vmap` raise if a trader's search for a best bundle failed."""
        searching = (type(group) is Searched or isinstance(group, Constrained) for group in traders.groups)
        searched = np.repeat(list(searching), [group.shape[0] for group in traders.groups])
        if searched.any() and (known := concrete(results)) is not None:
            message = (
                "No best bundle could be certified for trader {trader}. Check that their income pays for a bundle "
                "of their feasible set at which the utility is defined, that no good they want without limit is free, "
                "and that the utility is concave and smooth."
            )
            failed = searched & np.isnan(known).reshape(len(known), -1).any(axis=1)
            if described := trader_fault(jnp.asarray(failed), message).describe(self._labels):
                raise ValueError(described)
        return results

    def _as_terms(self, prices: Data, incomes: Data) -> tuple[PerGood, PerTrader]:
        prices = one_each(prices, self.shape[1], "prices", "good", example_of(self), self._labels.goods)
        return prices, one_each(incomes, self.shape[0], "incomes", "trader", prices, self._labels.traders)

    def _as_allocation(self, allocation: Data, what: str = "allocation") -> Allocation:
        if isinstance(allocation, SparseMatrix):
            allocation = as_dense(allocation, what)
        if hasattr(allocation, "tocsr"):
            allocation = allocation.toarray()
        if is_nested(allocation):  # Goods that a trader's dict leaves out are 0.
            names, rows = self._labels.goods, by_name(allocation, self._labels.traders, what, "trader")
            nothing = dict.fromkeys(names or range(self.shape[1]), 0)
            allocation = [by_name(nothing | dict(row), names, what, "good") for row in rows]
        if hasattr(allocation, "columns"):
            allocation = allocation.sparse.to_dense() if hasattr(allocation, "sparse") else allocation
            allocation = by_name(
                by_name(allocation, self._labels.traders, what, "trader").T, self._labels.goods, what, "good"
            ).T
        allocation = as_floats(allocation, what, example_of(self))
        if allocation.shape != self.shape:
            raise ValueError(
                f"{what} has shape {allocation.shape}. Give {self.shape}: "
                "a row for each trader and a column for each good."
            )
        return allocation


def _some_values(utility: Utility) -> PerTrader:
    return utility.value(utility._some_bundles())


def _some_demands(utility: Utility) -> Allocation:
    bundles = utility._some_bundles()
    return utility.demand(bundles[0], bundles[:, 0])


@eqx.filter_jit
def _demand(traders: Traders, prices: PerGood, incomes: PerTrader, guess: Allocation | None) -> tuple[Plan, Allocation]:
    def best(group: TraderPreferences, own: PerTrader, start: Allocation | None = None) -> Plan:
        return group._best_plan(prices, own, start) if isinstance(group, Searched) else group._best_plan(prices, own)

    plan = traders.each(best, incomes, *(() if guess is None else (guess,)))
    return plan, traders.expand(plan)


_indirect = jit_afresh(Traders.indirect)


class Sum(Utility, Smooth):
    """The sum of several utilities, which `u1 + u2` returns (the paper's Corollary 4).

    The solvers treat it like a user's own smooth function, unless a part has kinks.
    """

    parts: tuple[Utility, ...]

    def __init__(self, first: Utility, second: Utility):
        self.parts = tuple(part for u in (first, second) for part in (u.parts if isinstance(u, Sum) else (u,)))
        if first.shape != second.shape:
            raise ValueError(
                f"Utilities of shapes {first.shape} and {second.shape} cannot be added. A sum is for the same traders "
                "and goods; for different traders, pass a list of utilities to the market."
            )
        for part in self.parts:
            group, *others = part._traders().groups
            if others or isinstance(group, KeepsMoney) or not is_dense(group):
                raise ValueError(
                    f"This {type(part).__name__} cannot be part of a sum. Each part must be a single family with a "
                    "dense table. Sparse utilities, network utilities and QuasiLinear cannot be added."
                )
        self._labels = Labels.shared([first._labels, second._labels])

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape

    @property
    def convex_indirect(self) -> bool:
        return all(part.convex_indirect for part in self.parts)

    def value(self, allocation: Data) -> PerTrader:
        allocation = self._as_allocation(allocation)
        groups = (part._traders().groups[0] for part in self.parts)
        # The solvers guard the whole sum's formula, so its parts need no guards of their own.
        return summed(g._formula(allocation) if isinstance(g, Searched) else g._value(allocation) for g in groups)

    def _traders(self, closed_form: bool = True) -> Traders:
        groups = [part._traders().groups[0] for part in self.parts]
        if all(isinstance(group, Smooth) for group in groups):
            return super()._traders(closed_form)
        terms, limits, curved = zip(*((c.terms, c.limits, c.curved) for c in map(constrained, groups)), strict=True)
        return Traders((Constrained(sum(terms, ()), sum(limits, ()), sum(curved, ())),))

    def _layout(self) -> Any:
        return laid_out(self, parts=tuple(map(layout_of, self.parts)))

    def _domains(self) -> list[Domain]:
        return [domain for part in self.parts if (domain := domain_of(part._traders().groups[0])) is not None]

    def _domain(self) -> Domain:
        wanted, bounds, _ = zip(*self._domains(), strict=True)
        lowers, uppers = ([own[side] for own in bounds if own is not None] for side in (0, 1))
        tightest = (jnp.stack(lowers).max(axis=0), jnp.stack(uppers).min(axis=0)) if lowers else None
        return Domain(jnp.stack(wanted).any(axis=0), tightest)

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        own = (part._traders().faults(jnp.ones_like(stocked), jnp.zeros_like(funded)) for part in self.parts)
        kinks = (domain.kinks for domain in self._domains())
        found = [fault for faults in (*own, *kinks) for fault in faults]
        return [*found, *demand_faults(self._domain().wanted, stocked, funded)]


class Restricted(Utility):
    """A utility whose traders are limited by linear constraints, which `subject_to` returns."""

    utility: Utility
    matrix: Rows
    bound: PerRow

    def __init__(self, utility: Utility, matrix: Data, bound: Data, equal: bool | Sequence[bool] = False):
        if not all(map(is_dense, utility._traders().groups)):
            raise ValueError("Only a dense family can have a feasible set. This utility is sparse, or is a network's.")
        self.utility, self._labels, (traders, goods) = utility, utility._labels, utility.shape
        if hasattr(matrix, "columns"):
            matrix = by_name(matrix.T, self._labels.goods, "matrix", "good").T
        if hasattr(bound, "columns"):
            bound = by_name(bound, self._labels.traders, "bound", "trader")
        matrix = as_floats(matrix.toarray() if hasattr(matrix, "tocsr") else matrix, "matrix", example_of(utility))
        bound = as_floats(bound, "bound", matrix)
        rows = matrix.shape[-2] if matrix.ndim > 1 else 0
        fits = matrix.shape in ((rows, goods), (traders, rows, goods)) and bound.shape in ((), (rows,), (traders, rows))
        if not (rows and fits):
            raise ValueError(
                f"matrix has shape {matrix.shape} and bound {bound.shape}. For k constraints give (k, {goods}) and "
                f"(k,); or either of them with the {traders} traders in front."
            )
        exact = concrete(equal)
        if exact is None or exact.dtype != bool or exact.shape not in ((), (rows,)):
            raise ValueError(f"equal is {equal!r}. Give True or False, or a list with one for each of {rows} rows.")
        matrix, bound = jnp.broadcast_to(matrix, (traders, rows, goods)), jnp.broadcast_to(bound, (traders, rows))
        twice = np.flatnonzero(np.broadcast_to(exact, rows))  # An equality is two inequalities.
        self.matrix, self.bound = (jnp.hstack([x, -x[:, twice]]) if twice.size else x for x in (matrix, bound))

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-3], self.matrix.shape[-1]

    def value(self, allocation: Data) -> PerTrader:
        return self.utility.value(self._as_allocation(allocation))

    def _traders(self, closed_form: bool = True) -> Traders:
        restrict = lambda group, *limit: constrained(group, limits=(limit,))  # noqa: E731
        return Traders(self.utility._traders(closed_form=False).each(restrict, self.matrix, self.bound))

    def _with_copies(self, counts: PerGood) -> Utility:
        return self if self.utility._with_copies(counts) is self.utility else super()._with_copies(counts)

    def _layout(self) -> Any:
        return laid_out(self, utility=layout_of(self.utility), matrix=Axes("trg", 0), bound=Axes("tr", np.inf))
