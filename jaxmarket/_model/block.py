"""The interface through which the Newton-type solvers and the implicit derivative see a family of traders.

A block states its traders' optimality conditions, given prices and incomes, in three parts:

- *pairs* of non-negative arrays, a quantity and its slack, whose product is zero at equilibrium. A budget pair is the
  exception: its product, utility times the price of utility, is the trader's income;
- equations that define each slack from the other variables;
- *balance* equations, one for each *free* variable.

All of it is in scaled units, in which each good's supply and the total of the money are 1.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.linalg.systems import LARGEST_FACTORED_SPARSE, PriceMatrix
from .._numerics.tables import Sparse, Table
from .._numerics.tolerances import tolerances
from .._numerics.types import Count, Flag, GoodMask, PerGood, PerTrader, Plan, Scalar, TraderMask

Arrays: TypeAlias = tuple[Float[Array, "..."], ...]
"""One array for each of a block's kinds of pair."""


class Units(NamedTuple):
    """The scaled units, and who takes part. They are constants to autodiff, unless made `Clearing.following`.

    Attributes:
        shares: Each trader's part of the money, when all goods are worth the same.
    """

    goods: PerGood
    money: Scalar
    stocked: GoodMask
    shares: PerTrader

    @property
    def funded(self) -> TraderMask:
        return self.shares > 0


class Local(NamedTuple):
    """A block's variables."""

    quantities: Arrays
    slacks: Arrays
    free: Any


class Margin(NamedTuple):
    """The amount by which a pair's slack is kept below its equation's value, to choose among equally good answers.

    It is Tikhonov's regularisation, and must vanish more slowly than the barrier or the barrier would do the choosing.
    A linear program is not changed by a small enough margin (Mangasarian and Meyer, 1979), so there it may stay.

    Attributes:
        most: The margin early on the central path.
        lasting: Where the trader's program is linear.
    """

    most: Float[Array, "..."]
    lasting: Bool[Array, "..."]

    def on_path(self, barrier: Float[Array, "..."]) -> Float[Array, "..."]:
        # With a cube root, a slack of the margin's size soon outweighs its quantity, which shows the active set.
        part = jnp.where(self.lasting, jnp.cbrt(barrier / tolerances(barrier).full_margin), jnp.sqrt(barrier))
        return self.most * jnp.minimum(part, 1)

    def at_end(self, present: Float[Array, "..."]) -> Float[Array, "..."]:
        """Return the margin at the central path's end, given the margin that a point has at `present`."""
        return jnp.where(self.lasting, jax.lax.stop_gradient(present), 0)


class Pair(NamedTuple):
    """The fixed description of one kind of complementary pair.

    Attributes:
        present: False where the pair does not exist. There the quantity stays 0 and the slack 1.
        weight: The product on the central path is `barrier * weight`.
        income: For a budget pair, its product at equilibrium.
        emphasis: A factor on the weight that saves the solver steps. Smoothed equilibria leave it out.
    """

    present: Bool[Array, "..."]
    weight: Float[Array, "..."]
    income: PerTrader | None = None
    margin: Margin | None = None
    emphasis: Float[Array, "..."] | None = None

    def emphasised(self) -> "Pair":
        return self if self.emphasis is None else self._replace(weight=self.weight * self.emphasis, emphasis=None)

    def target(self, barrier: Scalar) -> Float[Array, "..."]:
        product = barrier * self.weight
        return jnp.where(self.present, product if self.income is None else jnp.maximum(product, self.income), 0)


class Equations(NamedTuple):
    """The values that the slacks ought to have, the balance equations' residuals, and the total demand."""

    slacks: Arrays
    balance: Any
    demand: PerGood


class Scales(NamedTuple):
    """Natural sizes, against which a quantity, a slack or a price counts as zero; inf for an unused good's price."""

    quantities: Arrays
    slacks: Arrays
    prices: PerGood


class SchurComplement(NamedTuple):
    """The block's linearisation with its own variables eliminated.

    `change(shifts, imbalance, price_step)` is the step of the block's variables that solves
    `quantity step = shift - gain * slack step` and `balance step = imbalance`, a slack's step being that of
    `Equations.slacks`. It changes total demand by `demand(shifts, imbalance) - matrix @ price_step`.
    """

    matrix: PriceMatrix
    change: Callable[[Arrays, Any, PerGood], Local]
    demand: Callable[[Arrays, Any], PerGood]


class Traits(NamedTuple):
    """The properties of a block that the solvers may rely on.

    Attributes:
        linear: `equations` is linear.
        symmetric: The price matrix is symmetric and positive semidefinite.
        unique_prices: Equilibrium pins down every price and free variable.
        convex: At fixed incomes the central path has no bends, so there is no use in setting out again.
        insatiable: More money is always of use to its traders.
        unconstrained: Its traders have no feasible sets or quotas, whose limits are often met exactly.
    """

    linear: bool = True
    symmetric: bool = True
    unique_prices: bool = False
    convex: bool = True
    insatiable: bool = True
    unconstrained: bool = True


class Block(eqx.Module):
    """The optimality conditions of one group of traders, given prices and incomes, in scaled units.

    They consist of complementary pairs, equations for the slacks and balance equations, as the module's docstring
    explains.
    """

    units: eqx.AbstractVar[Units]
    traits: ClassVar[Traits] = Traits()

    @property
    def workspace(self) -> int:
        """Roughly how many numbers a Newton step holds at once."""
        return dense_workspace(self.units)

    @abc.abstractmethod
    def pairs(self, incomes: PerTrader, weights: PerTrader) -> tuple[Pair, ...]:
        """Describe the pairs, spreading each trader's weight over that trader's own."""

    def starting_prices(self, prices: PerGood) -> PerGood:
        """Return positive prices near these, at which `start` is possible."""
        return prices

    @abc.abstractmethod
    def start(self, prices: PerGood, incomes: PerTrader, targets: Arrays) -> Local:
        """Return strictly positive variables whose pairs' products are the targets."""

    @abc.abstractmethod
    def equations(self, local: Local, prices: PerGood, incomes: PerTrader) -> Equations:
        """Evaluate the conditions other than the pairs' products."""

    @abc.abstractmethod
    def scales(self, local: Local, prices: PerGood, incomes: PerTrader) -> Scales:
        """Return the sizes against which to judge which side of a pair is zero."""

    @abc.abstractmethod
    def linearize(self, local: Local, prices: PerGood, incomes: PerTrader, gains: Arrays) -> SchurComplement:
        """Eliminate the block's own variables. A pair's gain is how fast its quantity falls as its slack rises."""

    @abc.abstractmethod
    def plan(self, local: Local, prices: PerGood, incomes: PerTrader) -> Plan:
        """Return what the traders buy, in the market's own units."""


class Homotopy(eqx.Module):
    """A block with extreme elasticities, which solvers approach in stages."""

    @property
    @abc.abstractmethod
    def stiffness(self) -> Scalar:
        """The sharpness from which `softened` changes nothing."""

    @abc.abstractmethod
    def softened(self, sharpness: Scalar) -> Self:
        """Return an easier block, in which no elasticity exceeds `sharpness` or falls below its inverse."""


class PseudoTransient(eqx.Module):
    """A block whose path has so many bends that its traders must be made to adjust gradually."""

    @abc.abstractmethod
    def lags_on(self, start: Count) -> Flag:
        """Say whether the traders adjust gradually on the solver's start with this number. The first is 1."""

    @abc.abstractmethod
    def lagging(self, inertia: Scalar) -> Self:
        """Return the block with traders who adjust gradually.

        Its linearisation lets a trader overspend by `inertia` for each unit of the log of their money's worth.
        """


class CurvedStep(eqx.Module):
    """A block whose equations are much nearer to linear in other variables than its own."""

    @property
    @abc.abstractmethod
    def bending(self) -> Flag:
        """Whether the block's equations are at present nearer to linear in the other variables."""

    @abc.abstractmethod
    def bent(self, local: Local, step: Local, prices: PerGood, rise: PerGood) -> Local:
        """Return the block's variables after a step that is straight in the other variables.

        To first order the result is `local + step`. It may be NaN if the step is too long.
        """


class Earnings(NamedTuple):
    """Income beyond that from endowments: tax revenue, and a gift to all that vanishes with the barrier."""

    revenue: Scalar
    gift: Scalar


class Pays(eqx.Module):
    """A block of producers, with one kind of pair. Its variables add to the traders' incomes."""

    @abc.abstractmethod
    def earnings(self, local: Local, prices: PerGood) -> Earnings: ...

    @abc.abstractmethod
    def running(
        self, active: Bool[Array, " pairs"], levels: Float[Array, " pairs"], losses: Float[Array, " pairs"]
    ) -> Bool[Array, " pairs"]:
        """Mark the producers that run: the `active` pairs, and those with levels too small to tell from 0.

        `levels` and `losses` are given as fractions of their natural sizes.
        """


def dense_workspace(units: Units) -> int:
    traders, goods = units.shares.size, units.goods.size
    return 24 * traders * goods + 6 * min(goods, 4 * traders) ** 2


def table_workspace(table: Table, units: Units) -> int:
    sparse = 24 * table.data.size + 6 * min(*table.shape, LARGEST_FACTORED_SPARSE) ** 2
    return sparse if isinstance(table, Sparse) else dense_workspace(units)


def centred(slacks: Arrays, targets: Arrays, free: Any) -> Local:
    """Return the variables with these slacks whose pairs' products are the targets."""
    slacks = tuple(jnp.where(target > 0, slack, 1) for slack, target in zip(slacks, targets, strict=True))
    return Local(tuple(target / slack for slack, target in zip(slacks, targets, strict=True)), slacks, free)


def partner(x: Array, step: Array, other: Array, other_step: Array, other_after: Array) -> Array:
    """Return `x` after a step along which `x * other` changes linearly, or NaN if that product would all but vanish."""
    after = x * other + x * other_step + step * other
    return jnp.where(after >= 0.01 * x * other, after / other_after, jnp.nan)


def following(shifts: Arrays, gains: Arrays, slacks: Arrays, free: Any) -> Local:
    """Return the step whose quantities follow from these steps of the slacks."""
    return Local(tuple(s - g * slack for s, g, slack in zip(shifts, gains, slacks, strict=True)), slacks, free)
