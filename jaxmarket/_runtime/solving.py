"""Running one market's solve: which programs are compiled, in what shape, and with which options.

Under `jit`, `vmap` or `grad` there is one program, which holds every method that the market might need. A plain call
knows each status as it arrives, so it compiles a method only once the market turns out to need it.
"""

import contextlib
import contextvars
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._markets import Market
from .._numerics.arrays import concrete, tree_stop_gradient
from .._numerics.types import Flag
from .._solvers.adjoints import Adjoint, Implicit
from .._solvers.base import AbstractSolver, Method, Start, Status
from .._solvers.driver import NEEDS_FALLBACK, Result, fall_back, run_method
from .._solvers.interior import InteriorPoint, Screening
from .._solvers.profile import profile
from . import padding, workload
from .chunks import chunked_under_vmap
from .compiling import LIGHTLY_OPTIMISED, UNOPTIMISED, Option, tuned
from .device import is_plain, is_plain_on_cpu, is_plain_on_one_device, placed_like
from .meshes import device_count, with_auto_sharding

_only_solve = contextvars.ContextVar("only_solve", default=False)


@contextlib.contextmanager
def solving_once() -> Iterator[None]:
    """Declare that the process will solve nothing else, so that compile time matters more than run time."""
    token = _only_solve.set(True)
    try:
        yield
    finally:
        _only_solve.reset(token)


def run_solve(market: Market, solver: AbstractSolver, start: Start | None, adjoint: Adjoint, trace_rows: int) -> Result:
    """Solve a lowered market, and attach derivatives unless the call is a plain one."""
    with placed_like(market):
        if type(adjoint) is Implicit and is_plain_on_one_device((market, solver, start, adjoint)):
            return _plain_solve(market, solver, start, trace_rows)
        methods = methods_for(market, solver)
        return with_auto_sharding(type(adjoint)._solve, adjoint, market, methods, start, trace_rows, _search)


def _plain_solve(market: Market, solver: AbstractSolver, start: Start | None, trace_rows: int) -> Result:
    """Solve a small market in a standard shape, so that it shares its program with others, and any other as it is."""
    shapes = padding.ROOMY_SHAPES if _only_solve.get() else padding.SMALL_SHAPES
    if start is None and not trace_rows and (standard := padding.padded(market, solver, shapes)) is not None:
        result = _plain_search(standard, solver, None, 0)
        if concrete(result.status) == Status.INVALID_INPUT:
            return padding.cut(result, market)
        if (real := padding.trimmed(result, market)) is not None:
            return real
    return _plain_search(market, solver, start, trace_rows)


def methods_for(market: Market, solver: AbstractSolver) -> tuple[Method, ...]:
    """Return the methods to try in turn, after refusing a market that cannot fit."""
    workload.require_room(market)
    # Screening would gather the doubtful traders' values from every device.
    spread = device_count(market) > 1
    return tuple(method for method in solver._choose(market) if not (spread and isinstance(method, Screening)))


def _plain_search(market: Market, solver: AbstractSolver, start: Start | None, trace_rows: int) -> Result:
    """Search with the compiler options that suit the market's size, which only a plain call on a CPU can set."""
    methods, cost, options = methods_for(market, solver), workload.workload(market), ()
    if _only_solve.get() and cost.small and not profile(market).annealed:
        methods, options = methods[-1:], UNOPTIMISED  # A short cut would take longer to compile than it could save.
    elif isinstance(methods[0], InteriorPoint) and (cost.takes_one_core or (cost.small and market._traders.by_trader)):
        options = LIGHTLY_OPTIMISED
    return _search(market, methods, start, trace_rows, options if is_plain_on_cpu((market, solver, start)) else ())


def _search(
    market: Market, methods: Sequence[Method], start: Start | None, trace_rows: int, options: tuple[Option, ...] = ()
) -> Result:
    """Run the first method, and each next one if that stalls. The result carries no derivatives."""
    search = MarketSearch(market, start, trace_rows, options)
    result, larger = search.lean_first(methods[0]), methods[0]._with_larger_pool()
    while larger is not None and concrete(result.status) == Status.POOL_FULL:
        result, larger = search.run(larger), larger._with_larger_pool()
    return search.fall_back(result, methods[1:])


class MarketSearch(NamedTuple):
    """The search for one market's equilibrium, whose methods are compiled with these options."""

    market: Market
    start: Start | None
    trace_rows: int
    options: tuple[Option, ...] = ()

    def run(self, method: Method, skip: Flag | None = None) -> Result:
        """Run one method on the market. If `skip` is true it takes no steps."""
        return tuned(_run_in_chunks, self.options)(self.market, method, self.start, self.trace_rows, skip)

    def lean_first(self, method: Method) -> Result:
        """Run a method, in a plain call at first without its rescues. Until one is needed, the steps are the same."""
        if is_plain((self.market, method, self.start)) and (lean := method._without_rescues(self.market)) is not None:
            result = self.run(lean)
            if concrete(result.status) != Status.NEEDS_RESCUE:
                return result
        return self.run(method)

    def fall_back(self, result: Result, methods: Sequence[Method]) -> Result:
        """Run each of these methods for as long as the result is a stall."""
        for method in methods:
            if (status := concrete(result.status)) is None:
                result = fall_back(result, functools.partial(self.run, method))
            elif status in NEEDS_FALLBACK:
                result = self.lean_first(method)
        return result


def _run_in_chunks(market: Market, method: Method, start: Start | None, trace_rows: int, skip: Flag | None) -> Result:
    """Run one method as a constant to autodiff. If the user maps it over a large batch, it runs in chunks."""
    fixed = tree_stop_gradient((market, method, start))
    chunk_size = max(workload.CPU_CHUNK_BYTES // workload.workload(market).footprint, 1)
    return chunked_under_vmap(lambda: run_method(*fixed, trace_rows, skip), chunk_size)
