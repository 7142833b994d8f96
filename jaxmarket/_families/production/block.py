"""Producers with constant returns, as a complementarity problem (Mathiesen, 1985).

The only pair is the zero-profit condition: each process's level, with its loss on a unit of that.

The free variable is the tax revenue, and the balance says that it is what the producers pay. Incomes then depend on it
alone, which spares working out every producer's choices again whenever they are asked for.
"""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.block import (
    Arrays,
    Block,
    Earnings,
    Equations,
    Homotopy,
    Local,
    Pair,
    Pays,
    Scales,
    SchurComplement,
    Traits,
    Units,
    following,
)
from ..._model.smooth_block import positive
from ..._numerics.arrays import divide, dot, epsilon, tree_stop_gradient, unit
from ..._numerics.linalg.systems import PriceMatrix, Product
from ..._numerics.tables import Dense
from ..._numerics.types import GoodMask, PerGood, PerTrader, Scalar
from .operation import Dealings, Operation, PerProcess, ProcessMask, Technology
from .supply_chain import best_makers, upstream


class ProductionBlock(Block, Pays, Homotopy):
    """See the module's docstring. It has no traders.

    Attributes:
        size: The level that counts as 1.
        perturbation: The size of the gift and the extra cost in `softened`.
        essential: The goods that the consumers want at any price, or owe.
        owned: The goods of which they have enough to set a price.
        calibrated: Whether level 1 is a good first guess.
    """

    technology: Technology
    units: Units
    size: PerProcess
    present: ProcessMask
    links: Dealings
    essential: GoodMask
    owned: GoodMask
    perturbation: Scalar
    calibrated: bool = eqx.field(static=True)
    traits: ClassVar = Traits(linear=False, symmetric=False, convex=False)

    def __init__(self, technology: Technology, units: Units, calibrated: bool, essential: GoodMask, supply: PerGood):
        self.technology, self.units, self.calibrated = technology, units, calibrated
        first = tree_stop_gradient(technology)._operation(1 / units.goods)
        most = (jnp.maximum(first.inputs, first.outputs) / units.goods[None]).max(axis=1)
        self.size = jnp.ones_like(most) if calibrated else 1 / unit(most)
        self.links = technology._links()
        self.present = self.links.makes.any(axis=1)
        self.essential, self.owned = essential, supply > epsilon(supply) * units.goods
        self.perturbation = jnp.zeros_like(units.money)

    @property
    def workspace(self) -> int:
        return 40 * self.size.size * self.units.goods.size + 6 * self.units.goods.size**2

    @property
    def stiffness(self) -> Scalar:
        return jnp.ones_like(self.units.money)

    def softened(self, sharpness: Scalar) -> Self:
        """The traders are given some of every good, and producers a small extra cost.

        So the path has points even where incomes would be negative, a good can only just be made, or two activities
        undo each other.
        """
        return eqx.tree_at(lambda block: block.perturbation, self, 1 / sharpness)

    def _scaled(self, prices: PerGood) -> Operation:
        scale = self.size[:, None] / self.units.goods[None]
        return Operation(*(x * scale for x in self.technology._operation(prices / self.units.goods)))

    def pairs(self, incomes: PerTrader, weights: PerTrader) -> tuple[Pair, ...]:
        return (Pair(self.present, jnp.full_like(self.size, 1 / self.size.size)),)

    def start(self, prices: PerGood, incomes: PerTrader, targets: Arrays) -> Local:
        operation = self._scaled(prices)
        # Counted after tax, a heavily taxed process would start out huge, and its tax would swamp all other income.
        turnover = unit(dot(operation.paid + jnp.maximum(operation.kept, operation.outputs), prices))
        slack = jnp.where(self.present, targets[0] if self.calibrated else turnover, 1)
        levels = targets[0] / slack
        return Local((levels,), (slack,), dot(levels, operation.taxes(prices)))

    def earnings(self, local: Local, prices: PerGood) -> Earnings:
        return Earnings(local.free, self.perturbation * prices.sum())

    def running(self, active: ProcessMask, levels: PerProcess, losses: PerProcess) -> ProcessMask:
        """A needed good with no sizeable source is made by the process that loses least on it. See `supply_chain.py`.

        Its rivals stop, or their zero-profit conditions would conflict. That is a step of Howard's policy iteration.
        """
        makes = self.links.makes
        sizeable = levels > jnp.maximum(jnp.abs(losses), epsilon(levels) ** 0.5)
        supplied = self.owned | (makes & sizeable[:, None]).any(axis=0)
        suppliers = best_makers(self.links, -losses[:, None]) & ~supplied[None]
        # A rival that ties may run as well, so its inputs too must be priced at their cost.
        tied = self.present & (jnp.abs(losses) < epsilon(levels) ** 0.5)
        chain = upstream(self.links, suppliers, self.essential, sizeable | tied)
        # Joint outputs may take several processes to come out in the right proportions.
        sole = makes & (makes.sum(axis=1, keepdims=True) == 1)
        taken = chain.goods & (suppliers & sole).any(axis=0)
        return chain.processes | (active & ~(sole & taken[None]).any(axis=1))

    def equations(self, local: Local, prices: PerGood, incomes: PerTrader) -> Equations:
        operation, levels = self._scaled(prices), local.quantities[0]
        loss = dot(operation.paid - operation.kept, prices) + self.perturbation / self.size.size
        balance = local.free - dot(levels, operation.taxes(prices))
        return Equations((loss,), balance, dot(levels, operation.inputs - operation.outputs) - self.perturbation)

    def scales(self, local: Local, prices: PerGood, incomes: PerTrader) -> Scales:
        operation, prices = self._scaled(prices), jnp.maximum(prices, 0)
        amounts = operation.paid + operation.kept
        # A process may deal in free goods alone, and a level is then judged by the goods that it moves.
        turnover = unit(jnp.maximum(dot(amounts, prices), 1e-3 * amounts.max(axis=1) * prices.mean()))
        burden = jnp.where(self.present[:, None], amounts / turnover[:, None], 0).max(axis=0)
        return Scales((1 / unit(amounts.max(axis=1)),), (turnover,), divide(1, burden, jnp.inf))

    def linearize(self, local: Local, prices: PerGood, incomes: PerTrader, gains: Arrays) -> SchurComplement:
        operation, levels = self._scaled(prices), local.quantities[0]
        net, charged = operation.inputs - operation.outputs, operation.paid - operation.kept
        substitution = self._substitution(prices, levels)
        # Taxes are the loss less the value of net demand, and by Shephard's lemma the loss has the gradient `charged`.
        revenue_slope = dot(levels, charged - net) + dot(positive(prices), substitution)
        revenue_slope = jnp.where(self.links.taxed.any(), revenue_slope, 0)  # Without taxes it is only rounding.
        entry = Product(Dense(net), net * gains[0][:, None], charged, 1)

        def change(shifts: Arrays, imbalance: Scalar, step: PerGood) -> Local:
            moved = following(shifts, gains, (dot(charged, step),), imbalance + dot(revenue_slope, step))
            return moved._replace(free=moved.free + dot(moved.quantities[0], operation.taxes(prices)))

        matrix = PriceMatrix(jnp.zeros_like(prices), (entry,), substitution)
        return SchurComplement(matrix, change, lambda shifts, imbalance: dot(shifts[0], net))

    def _substitution(self, prices: PerGood, levels: PerProcess) -> Float[Array, "goods goods"]:
        """How fast net demand falls as prices rise, at these levels."""
        goods = self.units.goods
        return self.technology._substitution(prices / goods, levels * self.size).full() / goods[:, None] / goods[None]

    def plan(self, local: Local, prices: PerGood, incomes: PerTrader) -> PerProcess:
        return local.quantities[0] * self.size
