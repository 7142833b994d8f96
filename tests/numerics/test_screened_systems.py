"""The linear algebra of large flow markets, against NumPy's dense products and solves."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxmarket._numerics.graphs.arcs import Arcs
from jaxmarket._numerics.graphs.path_gram import EdgeList, lower_gram
from jaxmarket._numerics.graphs.path_sets import PathSets, Room, Walks, with_paths
from jaxmarket._numerics.linalg.screened import Coupling, Screened
from jaxmarket._numerics.linalg.tiled import Tiling


def places(tiling, size):
    rows, columns = (jnp.asarray(x, jnp.int32) for x in np.tril_indices(size))
    return np.asarray(tiling.row_offsets(rows) + tiling.column_offsets(columns))


def test_a_tiled_factorisation_of_every_size_in_use():
    rng, tiling = np.random.default_rng(0), Tiling(14, side=4)
    solve = jax.jit(lambda lower, diagonal, used, right: tiling.solver(lower, diagonal, used)(right))
    for used in range(15):
        roots, lower, right = (
            rng.normal(size=(used, 5)),
            np.zeros(tiling.size),
            np.arange(14.0) * (np.arange(14) < used),
        )
        lower[places(tiling, used)] = (roots @ roots.T)[np.tril_indices(used)]
        found = solve(lower, np.full(14, 0.1), np.int32(used), right)
        assert_allclose(found[:used], np.linalg.solve(roots @ roots.T + 0.1 * np.eye(used), right[:used]), atol=1e-9)


def test_a_singular_matrix_that_rounding_has_left_indefinite_is_still_factored():
    tiling, matrix = Tiling(6, side=4), np.ones((6, 6)) - 1e-12 * np.eye(6)
    lower = np.zeros(tiling.size)
    lower[places(tiling, 6)] = matrix[np.tril_indices(6)]
    found = tiling.solver(jnp.asarray(lower), jnp.full(6, 1e-20), jnp.int32(6))(jnp.ones(6))
    assert_allclose(matrix @ found, 1, rtol=1e-9)


def test_sums_and_the_gram_matrix_of_paths_that_come_and_go():
    """There are more slots than a word has bits, and more pieces than one turn of a pass takes."""
    rng, (traders, edges), room = np.random.default_rng(0), (40, 70), Room(slots=34, hops=12, pieces=6000, piece=4)
    arcs = Arcs(*[jnp.arange(edges, dtype=jnp.int32)] * 3)
    sets, paths, add = PathSets.empty(traders, edges, arcs, room), np.zeros((traders, 34, edges)), jax.jit(with_paths)
    for _ in range(45):
        lengths, walks = rng.integers(1, 13, traders, np.int32), np.full((12, traders), edges, np.int32)
        new = (rng.integers(0, 40, (traders, 1)) == np.arange(34)) & (np.arange(traders) > 0)[:, None]
        for trader, length in enumerate(lengths):
            walks[:length, trader] = rng.permutation(edges)[:length]
            paths[trader, new[trader]] = np.isin(np.arange(edges), walks[:, trader])
        sets, taken = add(sets, arcs, Walks(walks, lengths, lengths > 0), new)
        assert (taken == new.any(axis=1)).all()

    prices, chosen, tiling = rng.random(edges), rng.random(edges) < 0.6, Tiling(edges, side=16)
    (shares, spread), mean = rng.random((2, traders, 34)) * paths.any(axis=2), rng.random(traders)
    average = np.einsum("ts,tse->te", shares, paths)
    rows = np.vstack([((paths - average[:, None]) * spread[..., None]).reshape(-1, edges), average * mean[:, None]])
    gram = (rows.T @ rows)[chosen][:, chosen]

    @jax.jit
    def found(sets):
        lower = lower_gram(
            EdgeList.of(sets, arcs.edges, jnp.asarray(chosen), jnp.asarray(shares)), spread, mean, tiling
        )
        return sets.along_paths(prices), sets.onto_arcs(jnp.asarray(shares), edges), lower

    for costs, loads, lower in (found(sets), found(sets._replace(used=None))):
        assert_allclose(costs, paths @ prices)
        assert_allclose(loads, average.sum(axis=0))
        assert_allclose(lower[places(tiling, len(gram))], gram[np.tril_indices(len(gram))])


def test_loose_goods_are_settled_as_closely_as_asked():
    rng = np.random.default_rng(0)
    roots, diagonal, right = rng.normal(size=(30, 8)), 10 ** rng.uniform(-6, 3, 30), rng.normal(size=30)
    matrix = jnp.asarray(roots @ roots.T)

    def solver(chosen, diagonal):
        own = jnp.where(chosen[:, None] & chosen[None], matrix, 0) + jnp.diag(diagonal)
        return lambda b: jnp.linalg.solve(own, b)

    coupling = Coupling(lambda x: matrix @ x, jnp.diag(matrix), solver)
    tight = np.asarray(coupling.is_tight(diagonal))
    assert 5 < tight.sum() < 25
    solve = jax.jit(lambda allowed: Screened.of(coupling, diagonal, tight).iterated(right, np.ones(30), allowed))
    for allowed in (0.1, 1e-7):
        x, coupled = solve(allowed)
        errors = np.abs(matrix @ x + diagonal * x - right)
        assert errors[tight].max() < 1e-7
        assert errors[~tight].max() < allowed
        assert_allclose(coupled, matrix @ x, atol=1e-7)
