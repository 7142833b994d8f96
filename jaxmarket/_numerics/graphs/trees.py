"""Cheapest trees from a root to its terminals. Each oracle returns a mask over arcs, for one trader."""

import functools
import itertools
import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .arcs import Arcs
from .paths import Forest, marks, route, shortest_paths

Costs: TypeAlias = Float[Array, " arcs"]
Tree: TypeAlias = Bool[Array, " arcs"]
Node: TypeAlias = Int[Array, ""]
Terminals: TypeAlias = Int[Array, " terminals"]
"""The terminals other than the root, padded with the root."""

EXACT_TERMINALS = 12
"""The most terminals, the root included, for which `dreyfus_wagner` is used. Its work triples with each."""


def all_pairs(arcs: Arcs, costs: Costs, num_nodes: int) -> Forest:
    return shortest_paths(arcs, costs[:, None], jnp.eye(num_nodes, dtype=bool))


def _add_paths(arcs: Arcs, pairs: Forest, starts: Terminals, ends: Terminals) -> Tree:
    """Return the union of the shortest paths between these starts and ends."""
    deliveries = marks(ends, len(pairs.entry)).astype(pairs.distances.dtype)
    return route(arcs, pairs.entry[:, starts], deliveries).max(axis=1) > 0


def prune(arcs: Arcs, union: Tree, costs: Costs, root: Node, terminals: Terminals, num_nodes: int) -> Tree:
    """Find a tree within `union`, which may hold cycles of free arcs. It is empty if a terminal is out of reach."""
    forest = shortest_paths(arcs, jnp.where(union, costs, jnp.inf)[:, None], marks(root[None], num_nodes))
    tree = route(arcs, forest.entry, jnp.zeros_like(forest.distances).at[terminals].set(1))[:, 0] > 0
    return tree & jnp.isfinite(forest.distances[terminals]).all()


@functools.cache
def _splits(count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """List, for each size from 2 up, the subsets of that size as bit masks, and one side of each way to split them."""
    levels = []
    for size in range(2, count + 1):
        bits = 1 << np.array(list(itertools.combinations(range(count), size)), np.int32)
        sides = (np.arange(1, 2 ** (size - 1))[:, None] >> np.arange(size)) & 1
        levels.append((bits.sum(axis=1, dtype=np.int32), (bits @ sides.T).astype(np.int32)))
    return levels


def dreyfus_wagner_workspace(count: int, num_nodes: int) -> int:
    """Estimate the numbers that `dreyfus_wagner` holds for so many terminals: its tables, and its widest level."""
    levels = (math.comb(count, size) * (2**size + num_nodes) for size in range(count + 1))
    return num_nodes * (4 * 2**count + max(levels))


def dreyfus_wagner(arcs: Arcs, pairs: Forest, root: Node, terminals: Terminals) -> Tree:
    """Find the cheapest tree, by dynamic programming over the subsets of the terminals.

    See Dreyfus and Wagner, "The Steiner problem in graphs" (1971).
    """
    count, distance = terminals.size, pairs.distances  # distance[u, v] is from v to u.
    single = 1 << np.arange(count, dtype=np.int32)
    blank = jnp.full((2**count, len(distance)), jnp.inf, distance.dtype)
    # spanning[S, v] is the cheapest tree from v to the set S, and branching[S, v] the cheapest that forks at v.
    spanning = blank.at[single].set(distance[terminals])
    branching = blank.at[single, terminals].set(0)
    for subsets, sides in _splits(count):
        forks = (spanning[sides] + spanning[subsets[:, None] ^ sides]).min(axis=1)
        branching = branching.at[subsets].set(forks)
        spanning = spanning.at[subsets].set((forks[:, :, None] + distance[None]).min(axis=1))

    every = jnp.arange(2**count, dtype=jnp.int32)

    def unfold(k: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Find where the tree for the k-th subset in the queue forks, and queue its two branches."""
        subsets, starts, ends, filled = state
        subset = subsets[k]
        fork = jnp.argmin(branching[subset] + distance[:, starts[k]]).astype(jnp.int32)
        proper = (every & subset == every) & (every > 0) & (every < subset)
        splits = jnp.where(proper, spanning[every, fork] + spanning[every ^ subset, fork], jnp.inf)
        side = splits.argmin().astype(jnp.int32)
        slots = jnp.where(proper.any(), filled + jnp.arange(2, dtype=jnp.int32), subsets.size)
        subsets = subsets.at[slots].set(jnp.stack([side, side ^ subset]), mode="drop")
        filled = jnp.where(proper.any(), filled + 2, filled)
        return subsets, starts.at[slots].set(fork, mode="drop"), ends.at[k].set(fork), filled

    nodes = jnp.full(2 * count - 1, root, jnp.int32)
    queue = (jnp.full_like(nodes, 2**count - 1), nodes, nodes, jnp.int32(1))
    _, starts, ends, _ = jax.lax.fori_loop(0, nodes.size, unfold, queue)
    return _add_paths(arcs, pairs, starts, ends)


def nearest_first(arcs: Arcs, pairs: Forest, root: Node, terminals: Terminals) -> Tree:
    """Grow a tree by joining the nearest terminal again and again: the heuristic of Takahashi and Matsuyama (1980).

    With k terminals, the root included, it costs at most 2 (1 - 1 / k) times the optimum in an undirected network,
    and k - 1 times in a directed one.
    """

    def join(_: Any, tree: Tree) -> Tree:
        inside = marks(root[None], len(pairs.entry))[:, 0].at[arcs.heads].max(tree)
        gaps = jnp.where(inside & ~inside[terminals, None], pairs.distances[terminals], jnp.inf)
        terminal, start = jnp.unravel_index(gaps.argmin(), gaps.shape)
        return tree | (_add_paths(arcs, pairs, start[None], terminals[terminal][None]) & jnp.isfinite(gaps.min()))

    return jax.lax.fori_loop(0, terminals.size, join, jnp.zeros(arcs.heads.size, bool))


def spanning_arborescence(arcs: Arcs, costs: Costs, root: Node, num_nodes: int) -> Tree:
    """Find the cheapest tree that reaches every node, by the algorithm of Edmonds, "Optimum branchings" (1967).

    This is its primal-dual form. On an undirected network's arcs it gives a minimum spanning tree.
    """
    never = 2 * num_nodes

    def tighten(turn: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
        # The smallest set of ancestors without the root is a strong component that no tight arc enters.
        reduced, reaches, turns = state
        component = reaches[:, jnp.argmin(jnp.where(reaches[root], never, reaches.sum(axis=0)))]
        entering = component[arcs.heads] & ~component[arcs.tails]
        offers = jnp.where(entering & ~reaches[root].all(), reduced, jnp.inf)
        arc, found = offers.argmin(), jnp.isfinite(offers.min())
        return (
            jnp.where(entering & found, reduced - offers[arc], reduced),
            reaches | (found & reaches[:, arcs.tails[arc], None] & reaches[None, arcs.heads[arc]]),
            turns.at[arc].min(jnp.where(found, turn, never).astype(jnp.int32)),
        )

    start = (costs, jnp.eye(num_nodes, dtype=bool), jnp.full(costs.size, never, jnp.int32))
    _, _, turns = jax.lax.fori_loop(0, never, tighten, start)

    def grow(_: Any, state: tuple[Any, Tree]) -> tuple[Any, Tree]:
        # Taking the earliest tight arc out of the tree enters each component exactly once.
        inside, tree = state
        offers = jnp.where(inside[arcs.tails] & ~inside[arcs.heads], turns, never)
        arc, found = offers.argmin(), offers.min() < never
        return inside.at[arcs.heads[arc]].max(found), tree.at[arc].max(found)

    return jax.lax.fori_loop(1, num_nodes, grow, (marks(root[None], num_nodes)[:, 0], jnp.zeros(costs.size, bool)))[1]
