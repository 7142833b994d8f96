"""`simulate`: a rule's path over a set number of steps."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._markets import Market, MarketBase
from .._markets.certificate import Certificate
from .._markets.common import Need, require
from .._model.inputs import good_fault, unlabelled
from .._numerics.arrays import concrete, select, tree_stop_gradient
from .._numerics.derivatives import only_if
from .._numerics.jaxpr.fingerprints import Call, shapes_of, traced_afresh
from .._numerics.memory import require_memory
from .._numerics.types import Allocation, Count, Data, Flag, Plan
from .._runtime.meshes import with_auto_sharding
from .._runtime.workload import require_room
from .._solvers.base import Start
from .._solvers.simulation import Process, Rows, SimulationState
from .._solvers.stepwise import Solver
from .equilibrium import Equilibrium
from .members import over_batch_axes
from .solve import refuse_hidden_parameters, warm_start

if TYPE_CHECKING:
    import pandas as pd

_MOST_STEPS = 2**31 - 1  # Steps are counted in 32 bits.
_COPIES = 4  # Each row holds the prices and their average, and joining the last row to the others copies both.


class Simulation(eqx.Module):
    """The path of prices that `simulate` recorded for a rule.

    It is a pytree, and after `vmap` each field has a leading batch axis.

    Attributes:
        steps: The number of steps that were taken before each row, of shape (rows,).
        prices: The rule's own prices after that many steps, of shape (rows, goods). Row 0 is the start.
        average: The mean of the prices at every step up to and including each row, of shape (rows, goods).
            `Tatonnement` has the paper's average instead, which weights the steps before the row by sigma.
        certificate: The `Certificate` of the rule's answer at each row. Its fields have shape (rows,).
        state: The rule's state after the last step.
        valid: False if the market, start or rule was ill-formed, under `jit` or `vmap`. The numbers are then NaN.
        market: The market that was simulated. If it changes with the step, this is the one that the next step would
            face.

    Examples:
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4)
        >>> path = jm.simulate(market, jm.Multiplicative(0.5), steps=2)
        >>> path.steps.tolist(), path.average[1].round(2).tolist()
        ([0, 1, 2], [1.75, 2.25])
    """

    steps: Int[Array, " rows"]
    prices: Float[Array, "rows goods"]
    average: Float[Array, "rows goods"]
    certificate: Certificate
    state: Any
    valid: Flag
    market: Market
    _plan: Plan = eqx.field(repr=False)
    _position: SimulationState = eqx.field(repr=False)  # It leaves out the rule's state, which users may replace.

    @property
    def residual(self) -> Float[Array, " rows"]:
        """The residual is the worst violation of the equilibrium conditions at each row, of shape (rows,)."""
        return self.certificate.residual

    @property
    def allocation(self) -> Allocation:
        """This is the rule's allocation after the last step, of shape (traders, goods).

        For a rule that states no allocation, it is the traders' demand.
        """
        return over_batch_axes(_allocation, unlabelled((self.market, self._plan)), np.ndim(self.valid))

    def prices_table(self) -> "pd.DataFrame":
        """Return the prices as a DataFrame, with a row for each recorded step and a column for each good."""
        import pandas as pd

        self._require_single()
        goods = pd.Index(self.market.good_names, name="good", tupleize_cols=False)
        return pd.DataFrame(np.asarray(self.prices), pd.Index(np.asarray(self.steps), name="step"), goods)

    def _require_single(self) -> None:
        if np.ndim(self.valid):
            raise ValueError("This is a batch of paths. Pick one first, with `jax.tree.map(lambda x: x[k], paths)`.")


def _allocation(last: tuple[Market, Plan]) -> Allocation:
    return last[0]._traders.expand(last[1])


def simulate(
    market: Market | Callable[[Count], Market],
    rule: Solver,
    steps: int,
    *,
    init: Simulation | Equilibrium | Data = None,
    every: int = 1,
) -> Simulation:
    """Take a set number of steps of a rule, with no early stop, and record the path of its prices.

    The run is a `lax.scan`. It works under `jit` and `vmap`, and has derivatives in the market, the start and the
    rule's own fields, in both modes. Reverse mode keeps checkpoints, about twice the square root of the steps. A rule
    that diverges raises nothing: its path shows it.

    Args:
        market: A market that has a demand, or a function from the step's number to one. The number is traced, and
            counts from 0 at the start of the whole path.
        rule: `Tatonnement`, `Additive`, `Multiplicative`, `Extragradient`, `ProportionalResponse` or any `Solver`. Its
            `tol` and its step limit are for `solve` alone.
        steps: How many steps to take.
        init: Positive starting prices of shape (goods,), an `Equilibrium`, or an earlier `Simulation` to continue. By
            default all goods start out worth the same.
        every: How many steps lie between two recorded rows.

    Returns:
        A `Simulation` with `steps // every + 1` rows.

    Raises:
        ValueError: The market or the start is ill-formed, in which case the message names the trader or good; the rule
            is not a `Solver` or does not suit the market; or `steps` or `every` is not a whole number in range.
        MemoryError: The rows cannot fit on the device.

    Examples:
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4)
        >>> jm.simulate(market, jm.Multiplicative(0.5), steps=2).prices.round(2).tolist()
        [[2.0, 2.0], [1.5, 2.5], [1.25, 2.75]]
    """
    if not isinstance(rule, Solver):
        raise ValueError(
            f"The rule is a {type(rule).__name__}. Pass `Tatonnement()`, `Additive(step)` or any `Solver`."
        )
    for name, count, least in (("steps", steps, 0), ("every", every, 1)):
        if not (isinstance(count, int | np.integer) and least <= count <= _MOST_STEPS):
            raise ValueError(f"{name} is {count!r}. Give a plain whole number from {least} to {_MOST_STEPS:,}.")
    drifts, steps, every = callable(market) and not isinstance(market, MarketBase), int(steps), int(every)
    if isinstance(init, Simulation):
        init._require_single()
    number = init._position.steps if isinstance(init, Simulation) else np.int32(0)
    first: Any = market(jnp.asarray(number)) if drifts else market  # pyright: ignore[reportCallIssue]
    require(first, "simulate", Need.DEMAND)

    def one_step(number: Count, market: Any, rule: Solver) -> Any:
        built = market(number)
        return built, rule._one_step(built._lowered()), built.utility.value(jnp.ones(built.shape, built.supply.dtype))

    refuse_hidden_parameters(first)
    with traced_afresh(Call(one_step, number, market, rule) if drifts else (first, rule._user_call(first))):
        rule._check(first)
        require_room(first)
        size = _COPIES * (rows := steps // every + 1) * first.shape[1] * first.supply.dtype.itemsize
        require_memory(size, f"A path of {rows:,} rows", "Record fewer of them, with `every`.")
        start = _continued(init, first, rule, steps) if isinstance(init, Simulation) else _started(init, first)
        path = with_auto_sharding(_simulated, market if drifts else first._lowered(), drifts, rule, start, steps, every)
    if concrete(~path.valid):
        _raise_fault(market, first, int(path._position.first_invalid))
    return path if drifts else dataclasses.replace(path, market=first._masked())


def _started(init: Any, market: Market) -> Start | None:
    """Convert a user's `init` to a rule's start, and refuse prices that are not finite and positive.

    An equilibrium may have free goods, which a rule then starts at an even price.
    """
    start = warm_start(market, init)
    if start is not None and concrete(start.prices) is not None:
        message = "The starting price of good {good} is {value}. Give a finite price above 0."
        fault = good_fault(*tree_stop_gradient((_improper(start, market), message, start.prices)))
        if concrete(fault.where) is not None and (described := fault.describe(market._names)):
            raise ValueError(described)
    return start


def _improper(start: Start, market: Market) -> Array:
    """Mark the goods whose starting price a rule cannot use."""
    may_be_free = (start.plan is not None) | (market.supply == 0)
    return ~((start.prices < jnp.inf) & ((start.prices > 0) | ((start.prices == 0) & may_be_free)))


def _continued(earlier: Simulation, market: Market, rule: Solver, steps: int) -> SimulationState:
    """Return the end of an earlier path, after checking that this rule and market can go on from there."""
    state = eqx.filter_eval_shape(rule._first_state, market._lowered(), None)
    if not eqx.tree_equal(shapes_of(state), shapes_of(earlier.state)):
        raise ValueError(
            "init is the path of another kind of rule, or of a market of another shape or type. "
            "To start from its last prices, pass `init=path.prices[-1]`."
        )
    for own, theirs in zip(vars(market._names).values(), vars(earlier.market._names).values(), strict=True):
        if None not in (own, theirs) and own != theirs:
            raise ValueError(
                "init is the path of a market with other names, or names in another order. Make them alike."
            )
    return earlier._position._replace(state=rule._for_run(earlier.state, earlier._position.steps, steps))


@eqx.filter_jit
def _simulated(
    market: Any, drifts: bool, rule: Solver, start: SimulationState | Start | None, steps: int, every: int
) -> Simulation:
    """Take the steps as one compiled program. The numbers are NaN if the market, start or rule is ill-formed."""
    with jax.default_matmul_precision("highest"):  # Recent GPUs otherwise round float32 products to ten bits.
        process = Process(lambda number: market(number)._lowered() if drifts else market, rule, drifts)
        first = process.market_at(start.steps if isinstance(start, SimulationState) else jnp.int32(0))
        position = start if isinstance(start, SimulationState) else _first_position(first, rule, start, steps)
        position = position.marked(first._is_invalid | rule._is_ill_set(position.state, steps))
        end, rows, plan = process.run(position, steps, every)
        last = market(end.steps) if drifts else None
        end = end if last is None else end.marked(last._lowered()._is_invalid)
    numbers = position.steps + every * jnp.arange(steps // every + 1, dtype=jnp.int32)
    if isinstance(start, Start):  # Some rules rescale their start, but the path begins with the prices that were given.
        given = jnp.where(start.prices > 0, start.prices, rows.prices[0])
        if rule.average_prices(first, position.state) is None:
            shift = given - rows.prices[0]
            rows = rows._replace(average=rows.average + shift[None] / (numbers[:, None] + 1).astype(shift.dtype))
            end = end._replace(total=end.total + shift)
        rows = Rows(rows.prices.at[0].set(given), rows.average.at[0].set(given), rows.certificate)
    valid = end.first_invalid < 0
    rows, plan = only_if(
        valid, select(valid, (rows, plan), jax.tree.map(lambda x: x * jnp.nan, tree_stop_gradient((rows, plan))))
    )
    return Simulation(numbers, *rows, end.state, valid, last, plan, end._replace(state=None))  # pyright: ignore[reportArgumentType]


def _first_position(market: Market, rule: Solver, start: Start | None, steps: int) -> SimulationState:
    """Set up a rule at step 0, marking the path as invalid if its starting prices cannot be used."""
    zero, improper = jnp.int32(0), False if start is None else _improper(start, market).any()
    state = rule._for_run(rule._first_state(market, start), zero, steps)
    return SimulationState(state, zero, jnp.zeros_like(market.supply), jnp.where(improper, zero, -1))


def _raise_fault(market: Any, first: Market, number: int) -> None:
    """Raise `ValueError` for what is ill-formed in the market, naming the step if the market changes with it."""
    if market is first:
        return first._raise_fault()
    try:
        market(jnp.int32(number))._raise_fault()
    except ValueError as error:
        raise ValueError(f"At step {number:,}: {error}") from None
