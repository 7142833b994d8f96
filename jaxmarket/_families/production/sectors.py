"""Sectors: a production function for inputs, a frontier of joint outputs, and taxes on both."""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.abilities import KeepsMoney, Piecewise
from ..._model.inputs import (
    Fault,
    Labels,
    as_dense,
    as_floats,
    by_name,
    entry_fault,
    improper,
    is_nested,
    labels_of,
    one_each,
    trader_fault,
)
from ..._model.preferences import TraderPreferences
from ..._numerics.arrays import divide, tree_stop_gradient
from ..._numerics.tables import Dense
from ..._numerics.tolerances import is_double
from ..._numerics.types import Data
from ..ces.nested_block import Nested
from ..utility import Utility
from .calibration import Nests, calibrated
from .firms import Producer
from .operation import Quantities
from .technology import Frontier, PerProducer, SectorTechnology, Substitutes


class Benchmark(NamedTuple):
    """What calibration keeps.

    Attributes:
        per_input: The goods in one of the production function's units.
        kept: The part of each price that a seller keeps in the benchmark.
        gap: Each sector's receipts less its costs there, if that is more than rounding.
    """

    per_input: Quantities
    kept: Quantities
    gap: PerProducer


class Sectors(Producer):
    """Producers that choose their inputs and outputs by price, and pay taxes on both.

    Args:
        inputs: The production function, as a utility with a row for each sector. It may be `CobbDouglas`, `CES`,
            `NestedCES`, or a dense `Leontief`, `Linear` or `ResourceAllocation`. A sector's level is that function's
            value.
        outputs: What each sector makes at level 1 when it keeps the same price for all its outputs, of shape (sectors,
            goods).
        transformation: The elasticity with which a sector shifts towards its dearer outputs. At 0 it keeps their
            proportions. Give one number, or one for each sector.
        input_taxes: The tax rates t on inputs, under which a sector pays `(1 + t) p`. Give anything that broadcasts to
            (sectors, goods), so a rate for each sector is a column. A dict or a pandas Series is matched to the goods'
            names, or else to the sectors'. A negative tax is a subsidy.
        output_taxes: The tax rates t on outputs, under which a sector keeps `(1 - t) p`. They take the same forms as
            `input_taxes`.

    Raises:
        ValueError: If `inputs` is not one of those families, or another argument's shape or names do not fit it. The
            numbers' range is checked when the economy is solved.

    Examples:
        One sector makes good 0 from goods 1 and 2, and pays a tax of 25% on good 2.

        >>> sectors = jm.Sectors(jm.CobbDouglas([[0, 1, 1]]), outputs=[[1, 0, 0]], input_taxes=[0, 0, 0.25])
        >>> sectors.shape, sectors.input_taxes.tolist()
        ((1, 3), [[0.0, 0.0, 0.25]])
    """

    inputs: Utility
    outputs: Quantities
    transformation: PerProducer
    input_taxes: Quantities
    output_taxes: Quantities
    _benchmark: Benchmark | None
    _labels: Labels

    def __init__(
        self, inputs: Utility, outputs: Data, transformation: Data = 0, input_taxes: Data = 0, output_taxes: Data = 0
    ):
        group, *others = inputs._traders().groups if isinstance(inputs, Utility) else (None,)
        dense = isinstance(group, Piecewise) and eqx.filter_eval_shape(type(group)._pieces, group) is not None
        if others or isinstance(group, KeepsMoney) or not (dense or isinstance(group, Nested)):
            raise ValueError(
                "A sector's inputs must be a production function: CobbDouglas, CES, NestedCES, or a dense Leontief, "
                "Linear or ResourceAllocation. For a table of inputs, use `Sectors.from_benchmark`."
            )
        own, given = inputs._labels, labels_of(outputs)
        self._labels = Labels(own.traders or given.traders, own.goods or given.goods)
        self.inputs, self._benchmark = inputs.named(self._labels.traders, self._labels.goods), None
        self.outputs = self.inputs._as_allocation(outputs, "outputs")
        self.transformation = one_each(
            transformation, self.shape[0], "transformation", "sector", self.outputs, self._labels.traders
        )
        self.input_taxes, self.output_taxes = self._rates(input_taxes, "input"), self._rates(output_taxes, "output")

    @staticmethod
    def from_benchmark(
        inputs: Data,
        outputs: Data,
        elasticity: Data = 1,
        transformation: Data = 0,
        input_taxes: Data = 0,
        output_taxes: Data = 0,
        *,
        nests: Nests = (),
    ) -> "Sectors":
        """Calibrate CES sectors that use and make just what two tables say, at unit prices and level 1.

        Each sector's receipts must equal its costs. If they do so with the taxes paid, those taxes are the benchmark's
        own. If they do so without, the taxes are a policy that departs from the benchmark. To change a benchmark's own
        taxes, use `with_taxes`.

        Args:
            inputs: What each sector uses, valued before taxes, of shape (sectors, goods).
            outputs: What each sector makes, valued before taxes, of shape (sectors, goods).
            elasticity: The elasticity of substitution among a sector's inputs, at least 0. Give one number, or one for
                each sector.
            transformation: The elasticity with which a sector shifts towards its dearer outputs, as in `Sectors`.
            input_taxes: The tax rates on inputs, as in `Sectors`.
            output_taxes: The tax rates on outputs, as in `Sectors`.
            nests: Groups of inputs, such as the factors, that have an elasticity of their own. Each is a pair: the
                goods by name or number, and their elasticity. `elasticity` then applies among the groups and the other
                inputs.

        Returns:
            The calibrated sectors.

        Raises:
            ValueError: If the arguments' shapes or names do not agree. A benchmark that does not balance is reported
                when the economy is solved.
        """
        labels, used = labels_of(inputs), as_dense(inputs, "inputs")
        sectors = Sectors(
            calibrated(used, elasticity, nests, labels), outputs, transformation, input_taxes, output_taxes
        )
        paid, kept = tree_stop_gradient((1 + sectors.input_taxes, 1 - sectors.output_taxes))
        taxed_gap = (sectors.outputs * kept - used * paid).sum(axis=1)
        untaxed_gap = (sectors.outputs - used).sum(axis=1)
        # A sector's taxes are the benchmark's own if its accounts balance better with them.
        own = jnp.abs(taxed_gap) <= jnp.abs(untaxed_gap)
        paid, kept = jnp.where(own[:, None], paid, 1), jnp.where(own[:, None], kept, 1)
        gap = jnp.where(own, taxed_gap, untaxed_gap)
        costs = (used * paid).sum(axis=1)
        # Published tables are rounded.
        gap = tree_stop_gradient(jnp.where(jnp.abs(gap) <= (1e-6 if is_double(gap) else 1e-4) * costs, 0, gap))
        benchmark = Benchmark(jnp.where(costs > 0, costs, 1)[:, None] / paid, kept, gap)
        parts = (calibrated(used * paid, elasticity, nests, sectors._labels), benchmark)
        return eqx.tree_at(lambda each: (each.inputs, each._benchmark), sectors, parts, is_leaf=lambda x: x is None)

    def with_taxes(self, input_taxes: Data = None, output_taxes: Data = None) -> Self:
        """Return the same sectors under other tax rates.

        Args:
            input_taxes: The rates on inputs, in any form that `Sectors` takes. By default they stay as they are.
            output_taxes: The rates on outputs, in any form that `Sectors` takes. By default they stay as they are.

        Returns:
            A copy with these rates, and with the same technology and benchmark.

        Raises:
            ValueError: If the rates do not broadcast to (sectors, goods), or their names do not match.
        """
        inputs = self.input_taxes if input_taxes is None else self._rates(input_taxes, "input")
        outputs = self.output_taxes if output_taxes is None else self._rates(output_taxes, "output")
        return eqx.tree_at(lambda each: (each.input_taxes, each.output_taxes), self, (inputs, outputs))

    @property
    def shape(self) -> tuple[int, int]:
        """The number of sectors and the number of goods."""
        return self.outputs.shape[-2], self.outputs.shape[-1]

    def _rates(self, rates: Data, side: str) -> Quantities:
        what = f"{side}_taxes"
        if hasattr(rates, "columns") and rates.shape[1] == 1 < self.shape[1]:
            rates = by_name(rates, self._labels.traders, what, "sector").to_numpy()
        if hasattr(rates, "columns") or is_nested(rates):
            return self.inputs._as_allocation(rates, what)
        keys = set(rates.keys()) if hasattr(rates, "keys") else set()
        if keys.isdisjoint(self._labels.goods or ()) and not keys.isdisjoint(self._labels.traders or ()):
            rates = as_floats(by_name(rates, self._labels.traders, what, "sector"), what, self.outputs)[:, None]
        rates = as_floats(by_name(rates, self._labels.goods, what, "good"), what, self.outputs)
        try:
            return jnp.broadcast_to(rates, self.shape)
        except ValueError:
            raise ValueError(
                f"{what} has shape {rates.shape}. Make it broadcast to {self.shape}: a row of rates for the goods, a "
                "column for the sectors, or a whole table."
            ) from None

    @property
    def _function(self) -> TraderPreferences:
        return self.inputs._traders().groups[0]

    @property
    def _calibrated(self) -> bool:
        return self._benchmark is not None

    def _fixed_recipes(self) -> Float[Array, "sectors recipes goods"] | None:
        """The inputs for level 1, if the function is piecewise linear. Zeros stand for none."""
        if not isinstance(function := self._function, Piecewise) or (pieces := function._pieces()) is None:
            return None
        needs = jnp.eye(self.shape[1], dtype=self.outputs.dtype)[None] if pieces.needs is None else pieces.needs
        return divide(needs.swapaxes(1, 2), pieces.payoffs[..., None])

    @property
    def _recipes(self) -> int:
        recipes = eqx.filter_eval_shape(Sectors._fixed_recipes, self)
        return 1 if recipes is None else recipes.shape[1]

    def _technology(self) -> SectorTechnology:
        function, benchmark, selling = self._function, self._benchmark, 1 - self.output_taxes
        if (inputs := self._fixed_recipes()) is None:
            assert isinstance(function, Nested)
            if benchmark is None:
                scale = function._unit_cost(jnp.ones(self.shape[1], self.outputs.dtype))
                inputs = Substitutes(function._nest(), 1.0, jnp.where(jnp.isfinite(scale), scale, 0))
            else:
                inputs = Substitutes(function._nest(), benchmark.per_input, 1.0)
        kept = 1.0 if benchmark is None else benchmark.kept
        shares = divide(self.outputs * kept, (self.outputs * kept).sum(axis=1, keepdims=True))
        frontier = Frontier(self.outputs, shares, self.transformation, selling / kept)
        return SectorTechnology(inputs, frontier, 1 + self.input_taxes, selling)

    def _faults(self) -> list[Fault]:
        sectors, goods = self.shape
        own = self._function._faults(jnp.ones(goods, bool), jnp.zeros(sectors, bool))
        inputs = self._technology()._links().uses.reshape(sectors, -1)
        faults = [
            *(fault._replace(message=fault.message.replace("Trader", "Sector")) for fault in own),
            entry_fault(
                Dense(self.outputs),
                improper(self.outputs),
                "Sector {trader} has output {value} of good {good}. Outputs must be finite and at least 0.",
            ),
            trader_fault(
                improper(self.transformation),
                "Sector {trader} has transformation {value}. It must be finite and at least 0.",
                self.transformation,
            ),
            entry_fault(
                Dense(self.output_taxes),
                improper(1 - self.output_taxes) | (self.output_taxes == 1),
                "Sector {trader} has an output tax of {value} on good {good}, which leaves it nothing. Keep it below "
                "1.",
            ),
            entry_fault(
                Dense(self.input_taxes),
                improper(1 + self.input_taxes) | (self.input_taxes == -1),
                "Sector {trader} has an input tax of {value} on good {good}. It must be finite and above -1.",
            ),
        ]
        if self._benchmark is not None:
            message = (
                "The benchmark does not balance: the receipts of sector {trader} less its costs are {value}. Correct "
                "the tables, or give the taxes that make up the gap."
            )
            faults.append(trader_fault(self._benchmark.gap != 0, message, self._benchmark.gap))
        nothing = "Sector {trader} makes something from nothing. Give it an input."
        return [*faults, trader_fault(self.outputs.any(axis=1) & ~inputs.any(axis=1), nothing)]
