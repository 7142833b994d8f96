"""Splitting a source's flow among its sinks, by a walk back from each sink that picks arcs in proportion to flow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..arrays import divide, epsilon
from ..types import Count, Flag
from .arcs import Arcs
from .paths import PerArc, PerNode

_ROUNDS_PER_NODE = 1000  # Without cycles one is enough. With them the sums converge geometrically.


class _Series(NamedTuple):
    """A partial sum, its last term, and the sum of its terms' absolute values."""

    total: PerNode
    term: PerNode
    size: PerNode
    rounds: Count


class Tracing(NamedTuple):
    """A random walk back along the flows. A trader's flow is defined as their rate times the walk's use of each arc.

    That flow is conserved, whatever rounding did to the flows from which the `parts` were taken.
    """

    arcs: Arcs
    parts: PerArc

    @staticmethod
    def of(arcs: Arcs, flows: PerArc, num_nodes: int) -> "Tracing":
        return Tracing(arcs, divide(flows, jax.ops.segment_sum(flows, arcs.heads, num_nodes)[arcs.heads]))

    def gathered(self, per_node: PerNode) -> PerNode:
        """Return the expected sum of these numbers over the walk from each node."""
        return self._series(self.arcs.tails, self.arcs.heads, per_node)

    def carrying(self, deliveries: PerNode) -> PerArc:
        """Return the flow on each arc that brings these deliveries."""
        return self.parts * self._series(self.arcs.heads, self.arcs.tails, deliveries)[self.arcs.heads]

    def _series(self, start: Any, end: Any, first: PerNode) -> PerNode:
        """Solve for the x that equals `first` plus x moved one arc on."""

        def moved(x: PerNode, start: Any = start, end: Any = end) -> PerNode:
            return jax.ops.segment_sum(self.parts * x[start], end, len(x))

        def summed(move: Callable[[PerNode], PerNode], first: PerNode) -> PerNode:
            # The terms shrink to nothing in whatever order a scatter adds. Two partial sums need never agree on a GPU.
            def matters(state: _Series) -> Flag:
                large = jnp.abs(state.term) > epsilon(first) / 4 * state.size
                return large.any() & (state.rounds < _ROUNDS_PER_NODE * len(first))

            def add_term(state: _Series) -> _Series:
                term = move(state.term)
                return _Series(state.total + term, term, state.size + jnp.abs(term), state.rounds + 1)

            return jax.lax.while_loop(matters, add_term, _Series(first, first, jnp.abs(first), jnp.int32(0))).total

        return jax.lax.custom_linear_solve(
            lambda x: x - moved(x),
            first,
            lambda _, x: summed(moved, x),
            lambda _, x: summed(lambda y: moved(y, end, start), x),
        )
