"""A market's Karush-Kuhn-Tucker (KKT) conditions as one square system, and its linearisation.

The system is the traders' block (see `block.py`), market clearing, and one more kind of complementary pair: each good's
unsold amount with its price above its floor. A `Complementarity` decides what is asked of the pairs. `CentralPath` asks
for small positive products, and `ActiveSet` sets one side of each pair to zero. The Newton solvers and the implicit
derivative all solve this same system.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import add, divide, dot, epsilon, tree_stop_gradient, unit, worst
from .._numerics.linalg.screened import Screened
from .._numerics.linalg.systems import PriceMatrix, combine, factor
from .._numerics.tolerances import tolerances
from .._numerics.types import Flag, GoodMask, PerGood, PerTrader, Plan, Scalar
from .block import Arrays, Block, Local, Margin, Pair, Pays, Units
from .blocks import Blocks
from .clearing import Clearing

# The error allowed in a loose good's step, as a part of its price. With 0.4, solves took up to a quarter more steps.
_LOOSELY = 0.1


class Point(NamedTuple):
    """All the unknowns of the KKT system.

    The same tuple also holds a step in them, or the residual of the equation that goes with each.

    The last pair is the unsold amounts with the prices.
    """

    quantities: Arrays
    slacks: Arrays
    free: Any
    prices: PerGood

    @property
    def local(self) -> Local:
        return Local(self.quantities[:-1], self.slacks[:-1], self.free)


class CentralPath(eqx.Module):
    """The complementarity condition that each pair's product is `barrier` times its weight.

    A trader's weights add up to the square root of their money, which takes fewest steps when budgets are spread.
    """

    barrier: Scalar

    def product_error(self, kind: int, pair: Pair, quantity: Array, slack: Array) -> Array:
        return quantity * slack - pair.target(self.barrier)

    def margin(self, margin: Margin, present: Array) -> Array:
        return jnp.where(self.barrier > 0, margin.on_path(self.barrier), margin.at_end(present))


class ProportionalPath(CentralPath):
    """A central path whose weights add up to each trader's income, so smoothing costs everyone the same fraction."""

    def margin(self, margin: Margin, present: Array) -> Array:
        """Return a margin that does not depend on the data, since the smoothed answer would jump with one that did."""
        return jnp.sqrt(self.barrier) / 4


class ActiveSet(NamedTuple):
    """The complementarity condition that a pair's slack is zero where `active`, and its quantity elsewhere."""

    active: tuple[Bool[Array, "..."], ...]

    def product_error(self, kind: int, pair: Pair, quantity: Array, slack: Array) -> Array:
        if pair.income is None:
            return jnp.where(self.active[kind], slack, quantity)
        return quantity * slack - jnp.where(pair.present, pair.income, 0)

    def margin(self, margin: Margin, present: Array) -> Array:
        return margin.at_end(present)


Complementarity: TypeAlias = CentralPath | ActiveSet
Sizes: TypeAlias = tuple[Arrays, Arrays]
"""The natural sizes of the quantities and of the slacks."""
PooledRecipes: TypeAlias = tuple[Any, ...]
"""For each group of traders, the recipes or paths in its pool if it has one."""


class PrimalDualSolution(NamedTuple):
    """A solution of the equilibrium conditions: where the derivative is taken, and where a warm start begins."""

    point: Point
    complementarity: Complementarity
    recipes: PooledRecipes | None = None


class InverseJacobian(NamedTuple):
    """The inverse of the system's Jacobian, as a linear function from a residual to a step.

    `of_excess` gives the step in prices for a residual in market clearing alone.
    """

    whole: Callable[[Point], Point]
    of_excess: Callable[[PerGood], PerGood]

    def __call__(self, residual: Point) -> Point:
        return self.whole(residual)


class KKTSystem(eqx.Module):
    """A market's equilibrium conditions as one square system, in scaled units.

    It joins the traders' blocks to market clearing, and pairs each good's unsold amount with its price above its floor.
    """

    clearing: Clearing
    units: Units
    block: Blocks
    known_pairs: tuple[Pair, ...] | None = None  # Worked out once, where incomes are fixed.
    holding: Flag | None = None

    @staticmethod
    def assembled(clearing: Clearing, units: Units, blocks: Sequence[Block]) -> "KKTSystem":
        conditions = KKTSystem(clearing, units, Blocks(blocks))
        if not clearing.fixed_incomes:
            return conditions
        return dataclasses.replace(conditions, known_pairs=conditions.pairs(conditions.incomes(units.goods)))

    @property
    def convex(self) -> bool:
        """Whether one start is as good as another."""
        return self.clearing.fixed_incomes and self.block.traits.convex

    def softened(self, sharpness: Scalar) -> "KKTSystem":
        return dataclasses.replace(self, block=self.block.softened(sharpness))

    def eased(self, barrier: Scalar) -> "KKTSystem":
        """Return the system with extreme elasticities softened while the barrier is large."""
        return self.softened(jnp.maximum(1 / barrier, 1))

    def is_sharp(self, barrier: Scalar) -> Flag:
        """Say whether `eased` leaves the elasticities as they are at this barrier."""
        return barrier * self.block.stiffness < 1

    def lagging(self, inertia: Scalar | None) -> "KKTSystem":
        return self if inertia is None else dataclasses.replace(self, block=self.block.lagging(inertia))

    def held(self, holding: Flag) -> "KKTSystem":
        """Return a system in which, while `holding` is true, prices stay as they are and markets need not clear."""
        return dataclasses.replace(self, holding=holding)

    def _unless_held(self, x: PerGood) -> PerGood:
        return x if self.holding is None else jnp.where(self.holding, 0, x)

    def incomes(self, prices: PerGood) -> PerTrader:
        """Return the scaled incomes at these prices, without what producers pay."""
        return self.clearing.shares(prices, self.units)

    def earned(self, point: Point) -> PerTrader:
        return self.clearing.shares(point.prices, self.units, self.block.earnings(point.local, point.prices))

    def scaled(self, prices: PerGood) -> PerGood:
        """Convert a guess of the prices to scaled units."""
        values = jnp.where(self.units.stocked, prices * self.units.goods, 0)
        return values / self.clearing.level(values)

    def unscaled(self, prices: PerGood) -> PerGood:
        return prices * self.units.money / self.units.goods

    @property
    def floors(self) -> PerGood | float:
        """The least prices, in scaled units."""
        floors, units = self.clearing.floors, self.units
        return 0.0 if floors is None else jnp.where(units.stocked, floors * units.goods / units.money, 0)

    def answer(self, point: Point) -> tuple[PerGood, Plan]:
        """Return the prices and the plan at a point, in the market's own units."""
        plan = self.block.plan(point.local, point.prices, self.earned(point))
        if self.clearing.floors is None:
            return self.unscaled(point.prices), plan
        # A price on its floor must not be moved off it by rounding, in scaling and scaling back.
        above = point.prices - self.floors
        above -= tree_stop_gradient(jnp.where(jnp.abs(above) < 4 * epsilon(above) * self.floors, above, 0))
        return self.clearing.floors + self.unscaled(above), plan

    def pairs(self, incomes: PerTrader, proportional: bool = False) -> tuple[Pair, ...]:
        if self.known_pairs is not None and not proportional:
            return self.known_pairs
        weights = incomes if proportional else jnp.sqrt(self.units.shares) / jnp.sqrt(self.units.shares).sum()
        disposal = weights.sum() / self.units.stocked.size
        if not (proportional or self.block.traits.insatiable):
            # Once the rich are sated, the poorest may set a good's price. At the usual weight that price would be
            # clear only at a barrier too small for the rich traders' pairs. The power did best in trials.
            funded = self.units.funded
            disposal *= (jnp.where(funded, self.units.shares, 1).min() * funded.sum(dtype=weights.dtype)) ** 0.75
        own = self.block.pairs(incomes, weights)
        return *(own if proportional else (pair.emphasised() for pair in own)), Pair(self.units.stocked, disposal)

    def start(self, prices: PerGood, barrier: Scalar) -> Point:
        """Return a point whose pairs are on the central path, and whose prices exceed their floors by `prices`."""
        prices = self.block.starting_prices(prices)
        above, prices = jnp.where(prices > 0, prices, 1), prices + self.floors
        incomes = self.incomes(prices)
        *targets, last = (pair.target(barrier) for pair in self.pairs(incomes))
        local = self.block.start(prices, incomes, tuple(targets))
        return Point(
            (*local.quantities, last / above), (*local.slacks, jnp.where(last > 0, above, 1)), local.free, prices
        )

    def _income_sizes(self, point: Point) -> PerTrader:
        """Return the incomes against which purchases are measured.

        An income that falls to 0 with a price is no yardstick for what it buys, so it is given a floor.
        """
        if self.clearing.fixed_incomes:
            return self.earned(point)
        return jnp.maximum(self.earned(point), epsilon(point.prices) ** 0.5 * self.units.shares)

    def sizes(self, point: Point) -> Sizes:
        scales = self.block.scales(point.local, point.prices, self._income_sizes(point))
        price = jnp.where(jnp.isfinite(scales.prices), unit(scales.prices), 1)
        return tree_stop_gradient(((*scales.quantities, jnp.ones_like(price)), (*scales.slacks, price)))

    def used(self, point: Point) -> GoodMask:
        """Mark the goods that some trader could use."""
        return self.block.scales(point.local, point.prices, self.earned(point)).prices != jnp.inf

    def residual(self, point: Point, complementarity: Complementarity, incomes: PerTrader | None = None) -> Point:
        incomes = self.earned(point) if incomes is None else incomes
        equations = self.block.equations(point.local, point.prices, incomes)
        pairs = self.pairs(incomes, isinstance(complementarity, ProportionalPath))
        products, slacks = [], []
        each = zip(pairs, point.quantities, point.slacks, (*equations.slacks, point.prices - self.floors), strict=True)
        for kind, (pair, quantity, slack, ought) in enumerate(each):
            if pair.margin is not None:
                ought -= complementarity.margin(pair.margin, ought - slack)
            products.append(complementarity.product_error(kind, pair, quantity, slack))
            slacks.append(slack - jnp.where(pair.present, ought, 1))
        excess = self._unless_held(equations.demand + point.quantities[-1] - self.clearing.supply / self.units.goods)
        return Point(
            tuple(products),
            tuple(slacks),
            equations.balance,
            jnp.where(self.units.stocked, excess, tree_stop_gradient(point.prices) - point.prices),
        )

    def _slopes(self, point: Point, complementarity: Complementarity, sizes: Sizes | None) -> tuple[Arrays, Arrays]:
        """Return the derivatives of the pairs' equations in their quantities and in their slacks.

        An active set has zeros among these, which the elimination cannot divide by. Small proximal terms replace
        them, so the result approximates the inverse, and stays finite where the solution is not unique.
        """
        if isinstance(complementarity, CentralPath):
            return point.slacks, point.quantities
        limits = tolerances(point.prices)
        rigid, loose, cheap = limits.proximal_if_unique if self.block.traits.unique_prices else limits.proximal
        if cheap and (pinned := self.block.elastic_goods(point.prices, alone=True)) is not None:
            cheap = jnp.where(pinned, 0, cheap).astype(point.prices.dtype)  # It would hide a weak response to prices.
        pairs, own, cross = self.pairs(self.earned(point)), [], []
        each = zip(
            pairs, complementarity.active, point.quantities, point.slacks, *(sizes or self.sizes(point)), strict=True
        )
        for pair, active, quantity, slack, quantity_size, slack_size in each:
            if pair.income is None:
                gain = jnp.maximum(quantity_size, quantity) / jnp.maximum(slack_size, slack)
                play = jnp.where(pair.present, (cheap if pair is pairs[-1] else loose) * gain, 0)
                slack, quantity = jnp.where(active, rigid / gain, 1), jnp.where(active, 1, play)
            own.append(slack)
            cross.append(quantity)
        return tuple(own), tuple(cross)

    def linearize(self, point: Point, complementarity: Complementarity, sizes: Sizes | None = None) -> InverseJacobian:
        """Factor the Jacobian of `residual`, and return the linear function that applies its inverse."""
        incomes, stocked = self.earned(point), self.units.stocked
        own, cross = self._slopes(point, complementarity, sizes)
        gains = tuple(b / a for a, b in zip(own, cross, strict=True))
        schur = self.block.linearize(point.local, point.prices, incomes, gains[:-1])

        def shifts_of(right: Point) -> Arrays:
            return tuple((r - b * s) / a for r, s, a, b in zip(right.quantities, right.slacks, own, cross, strict=True))

        def reduced(right: Point) -> PerGood:
            shifts = shifts_of(right)
            return schur.demand(shifts[:-1], right.free) + shifts[-1] - right.prices

        def completed(right: Point, step: PerGood) -> Point:
            shifts = shifts_of(right)
            change = schur.change(shifts[:-1], right.free, step)
            each = zip(self.pairs(incomes), (*change.slacks, step), right.slacks, strict=True)
            slacks = tuple(jnp.where(pair.present, moved, 0) + offset for pair, moved, offset in each)
            return Point((*change.quantities, shifts[-1] - gains[-1] * step), slacks, change.free, step)

        matrix = combine([schur.matrix, PriceMatrix(jnp.where(stocked, gains[-1], 1))])
        if not self.clearing.fixed_incomes:
            return self._through_incomes(point, complementarity, matrix, reduced, completed)
        if matrix.coupling is not None:
            return self._screened(
                point,
                complementarity,
                matrix,
                lambda right: shifts_of(right)[-1],
                lambda right: schur.demand(shifts_of(right)[:-1], right.free) - right.prices,
                completed,
            )
        solve_prices = factor(matrix, self.block.traits.symmetric)
        return InverseJacobian(
            lambda right: completed(right, self._unless_held(solve_prices(reduced(right)))),
            lambda excess: solve_prices(-excess),
        )

    def _screened(
        self,
        point: Point,
        complementarity: Complementarity,
        matrix: PriceMatrix,
        shift: Callable[[Point], PerGood],
        excess: Callable[[Point], PerGood],
        completed: Callable[[Point, PerGood], Point],
    ) -> InverseJacobian:
        """Finish `linearize` with only the tight goods factored.

        What is unsold of a loose good takes up the change in its demand, so markets clear however roughly its price is
        found. On an active set the loose goods are those with some left over, whose prices go straight to their floors.
        """
        assert matrix.coupling is not None
        on_path = isinstance(complementarity, CentralPath)
        tight = matrix.coupling.is_tight(matrix.diagonal) if on_path else ~complementarity.active[-1]
        system = Screened.of(matrix.coupling, matrix.diagonal, tight | ~self.units.stocked)

        def solve(right: Point) -> Point:
            # The guess is the step of a loose good's price if its unsold amount stays as it is.
            own, others = shift(right), excess(right)
            given = (own + others, own / matrix.diagonal)
            step, fall = (
                system.iterated(*given, _LOOSELY * point.quantities[-1]) if on_path else system.given_loose(*given)
            )
            whole = completed(right, step)
            unsold = jnp.where(system.tight, whole.quantities[-1], fall - others)
            return whole._replace(quantities=(*whole.quantities[:-1], unsold))

        return InverseJacobian(solve, lambda excess: system.solve_tight(-excess))

    def _through_incomes(
        self,
        point: Point,
        complementarity: Complementarity,
        matrix: PriceMatrix,
        reduced: Callable[[Point], PerGood],
        completed: Callable[[Point, PerGood], Point],
    ) -> InverseJacobian:
        """Finish `linearize` for an economy in which a step moves incomes.

        Incomes move with prices, and with the taxes of producers, whose own choices do not depend on incomes.

        The blocks were linearised at fixed incomes. The chain rule adds the income effects to the price matrix, as in
        Slutsky's equation: the response of demand to incomes, times that of incomes to prices.
        """
        zero = jax.tree.map(jnp.zeros_like, point)
        incomes, earn = jax.linearize(self.earned, point)
        by_income = jax.linearize(lambda incomes: self.residual(point, complementarity, incomes), incomes)[1]

        def rise(step: PerGood) -> PerTrader:
            return earn(completed(zero, step) if self.block.pays else zero._replace(prices=step))

        def effect(rises: PerTrader) -> PerGood:
            return reduced(by_income(rises))

        def effects(rises: Float[Array, "some traders"]) -> Float[Array, "goods some"]:
            return jax.lax.map(effect, rises, batch_size=min(32, len(rises))).T  # In batches, to bound the memory.

        few_traders = incomes.size < point.prices.size  # Take one derivative for each of whichever are fewer.
        sensitivity = (jax.jacrev if few_traders else jax.jacfwd)(rise)(zero.prices)
        columns = effects(jnp.eye(incomes.size, dtype=incomes.dtype) if few_traders else sensitivity.T)
        income_effects = dot(columns, sensitivity) if few_traders else columns
        solve_prices = factor(combine([matrix, PriceMatrix(zero.prices, dense=income_effects)]), definite=False)

        def solve(right: Point) -> Point:
            excess, paid_out = reduced(right), jnp.zeros_like(incomes)
            if self.block.pays:  # Tax revenue moves even before prices do.
                paid_out = earn(completed(right, zero.prices))
                excess -= dot(columns, paid_out) if few_traders else effect(paid_out)
            step = self._unless_held(solve_prices(excess))
            return completed(add(right, by_income(paid_out + dot(sensitivity, step)), -1), step)

        return InverseJacobian(solve, lambda excess: solve_prices(-excess))

    def active_set(self, point: Point, sizes: Sizes) -> ActiveSet:
        """Return the active set nearest to a point: of each pair, the side that is relatively smaller is zero."""
        each = zip(self.pairs(self.earned(point)), point.quantities, point.slacks, *sizes, strict=True)
        *own, free = (pair.present & ((q * b > s * a) | (pair.income is not None)) for pair, q, s, a, b in each)
        if isinstance(producers := self.block.parts[-1], Pays):
            own[-1] = producers.running(own[-1], point.quantities[-2] / sizes[0][-2], point.slacks[-2] / sizes[1][-2])
        if (elastic := self.block.elastic_goods(point.prices, alone=False)) is not None:
            # Smooth demand takes up a small surplus at a lower price, if there is room for one.
            free &= ~elastic | (point.quantities[-1] > 0.03) | (self.floors > 0)
        return ActiveSet((*own, free))

    def with_exact_zeros(self, point: Point, active_set: ActiveSet) -> Point:
        """Set an economy's free goods' prices and unused amounts to exactly 0, and not a rounding error away.

        An idle sector, or a trader without income, may want a free good without limit, which would magnify that error.
        """
        if self.clearing.fixed_incomes:
            return point
        each = zip(self.pairs(self.units.shares), active_set.active, point.quantities, strict=True)
        quantities = tuple(jnp.where(on if pair.income is None else q > 0, q, 0) for pair, on, q in each)
        slack, prices = (jnp.where(active_set.active[-1], 0, x) for x in (point.slacks[-1], point.prices))
        return Point(quantities, (*point.slacks[:-1], slack), point.free, prices)

    def natural_residual(self, point: Point, sizes: Sizes) -> Scalar:
        """Measure how far the pairs are from holding.

        The measure is the largest relative size of a pair's smaller side, or relative error in a budget.
        """
        pairs, sized = self.pairs(self.earned(point)), self.pairs(self._income_sizes(point))
        errors = (
            jnp.minimum(q / a, s / b) if size.income is None else divide(q * s - pair.income, size.income)
            for pair, size, q, s, a, b in zip(pairs, sized, point.quantities, point.slacks, *sizes, strict=True)
        )
        return worst(*map(jnp.abs, errors))
