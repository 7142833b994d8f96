"""Pushing flow round the cycles of a graph until its edges are whole. It runs on the host."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

Edge: TypeAlias = tuple[Any, Any]
"""(tail, head)."""
Cycle: TypeAlias = list[tuple[Edge, int]]
"""Each edge with 1 if the cycle follows it, and -1 if it goes against it."""

_ROUNDING = 1e-9  # What sums of float64 numbers may leave of a whole one.


class _Unsettled:
    """The graph of the edges whose flows are still fractional, with a list of the edges at each node."""

    def __init__(self, flows: dict[Edge, float]):
        self.flows = dict(flows)
        self.edges: dict[Hashable, dict[Edge, None]] = defaultdict(dict)  # A dict, since a set's order is not fixed.
        for edge in flows:
            for node in edge:
                self.edges[node][edge] = None

    def remove(self, edge: Edge) -> float:
        for node in edge:
            del self.edges[node][edge]
        return self.flows.pop(edge)

    def cycle(self) -> Cycle:
        """Find a cycle, or else one edge that leads to a leaf and so lies on none."""
        node = next(reversed(self.flows))[0]
        path, seen = Cycle(), {node: 0}
        while onward := next((edge for edge in self.edges[node] if not path or edge != path[-1][0]), None):
            path.append((onward, 1 if onward[0] == node else -1))
            node = onward[onward[0] == node]
            if node in seen:
                return path[seen[node] :]
            seen[node] = len(path)
        return path[-1:]

    def path(self, start: Hashable, end: Hashable, way: Callable[[Edge], int]) -> Cycle:
        """Find a shortest path that takes each edge in its own `way`, by breadth-first search.

        The path is empty if there is none.
        """
        entries: dict[Hashable, Any] = {start: None}
        queue = deque([start])
        while queue and end not in entries:
            node = queue.popleft()
            for edge in self.edges[node]:
                sign, other = (1, edge[1]) if edge[0] == node else (-1, edge[0])
                if other not in entries and way(edge) == sign:
                    entries[other] = (node, edge, sign)
                    queue.append(other)
        path = Cycle()
        while entries.get(end):
            end, edge, sign = entries[end]
            path.append((edge, sign))
        return path


def _is_whole(flow: float) -> bool:
    return abs(flow - round(flow)) <= _ROUNDING


def rounded(flows: dict[Edge, float], onward: Callable[[Cycle, float, float], bool]) -> dict[Edge, int]:
    """Round every edge's flow up or down, so that the result is still a circulation.

    Each cycle of fractional edges is pushed until one is whole: forward if `onward(cycle, room forward, room
    backward)`. This is the dependent rounding of Gandhi, Khuller, Parthasarathy and Srinivasan (2006).
    """
    result = {edge: round(flow) for edge, flow in flows.items() if _is_whole(flow)}
    graph = _Unsettled({edge: flow for edge, flow in flows.items() if edge not in result})
    while graph.flows:
        if len(cycle := graph.cycle()) == 1:  # A node's only fractional edge is a sum of rounding errors.
            result[cycle[0][0]] = round(graph.remove(cycle[0][0]))
            continue
        parts = [(sign * graph.flows[edge]) - math.floor(sign * graph.flows[edge]) for edge, sign in cycle]
        forward, backward = 1 - max(parts), min(parts)
        move = forward if onward(cycle, forward, backward) else -backward
        for edge, sign in cycle:
            graph.flows[edge] += sign * move
            if _is_whole(graph.flows[edge]):
                result[edge] = round(graph.remove(edge))
    return result


def repaired(flows: dict[Edge, float], whole: dict[Edge, int], nearest: set[Edge]) -> dict[Edge, int]:
    """Change `whole`, a rounding of `flows`, by augmenting cycles until the edges in `nearest` are rounded to nearest.

    Every edge stays rounded up or down. An edge for which there is no such cycle is left as it is.
    """
    whole, graph = dict(whole), _Unsettled({edge: flow for edge, flow in flows.items() if not _is_whole(flow)})

    def room(edge: Edge) -> int:
        """Return the one way in which an edge's flow may change: 1, -1 or 0."""
        if edge in nearest and whole[edge] == round(flows[edge]):
            return 0
        return 1 if whole[edge] < flows[edge] else -1

    for edge in graph.flows:
        if edge in nearest and (sign := room(edge)):
            end, start = edge[::sign]
            path = graph.path(start, end, room)
            for each, change in [(edge, sign), *path] if path else []:
                whole[each] += change
    return whole
