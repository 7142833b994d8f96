"""What every model's derivatives are put through. An `outcome` maps three numbers to a score and `converged`."""

import jax
import jax.numpy as jnp
import numpy as np
from cases import draw
from numpy.testing import assert_allclose

import jaxmarket as jm

STEP = 1e-6
POINTS = np.vstack([np.zeros(3), STEP * np.eye(3), -STEP * np.eye(3)])


def moved(tree, t):
    """In the dtype of t, with each number changed by a part of itself."""

    def one(x):
        if x.dtype.kind != "f":
            return x
        x = np.asarray(x)
        fixed = ~np.isfinite(x) | (x == 1)  # Infinite bounds, and exponents at their limit.
        pattern = np.where(fixed, 0, x * np.cos(1 + np.arange(x.size).reshape(x.shape)))
        return x.astype(t.dtype) + t * pattern.astype(t.dtype)

    return jax.tree.map(one, tree)


def along(base):
    """A Fisher market as a function of three numbers, which move its utility, its budgets and its supply."""
    return lambda t: jm.FisherMarket(moved(base.utility, t[0]), moved(base.budgets, t[1]), moved(base.supply, t[2]))


def score(eq):
    weights, by_trader, by_good = (x.astype(eq.prices.dtype) for x in draw(99, *eq.market.shape))
    networked = hasattr(eq.market.utility, "network")  # How a trader's flow is split need not be unique.
    return eq.prices @ by_good + eq.utilities @ by_trader + (0 if networked else (eq.allocation * weights).sum())


def check_against_differences(outcome, second_order):
    """Returns the gradients at the first two points."""

    def with_gradient(t):
        (value, converged), gradient = jax.value_and_grad(outcome, has_aux=True)(t, None)
        return gradient, (gradient, value, converged)

    compiled = jax.jit(jax.jacfwd(with_gradient, has_aux=True) if second_order else with_gradient)
    hessians, (gradients, values, converged) = jax.tree.map(lambda *x: np.stack(x), *map(compiled, POINTS))
    assert converged.all()
    assert_allclose(gradients[0], (values[1:4] - values[4:]) / (2 * STEP), rtol=1e-6, atol=1e-7)
    if second_order:
        assert_allclose(hessians[0], (gradients[1:4] - gradients[4:]) / (2 * STEP), rtol=1e-5, atol=1e-5)
    return gradients[:2]


def check_both_modes(outcome, gradients, dtype, tolerance):
    """`jacfwd` and `grad` of a `vmap`, from their parts, so that the two share the compilation of one solve."""

    @jax.jit
    def both_modes(ts):
        _, slope, converged = jax.linearize(jax.vmap(outcome), ts, has_aux=True)
        forward = jax.vmap(lambda e: slope(jnp.broadcast_to(e, ts.shape)), out_axes=1)(jnp.eye(3, dtype=ts.dtype))
        return forward, jax.linear_transpose(slope, ts)(jnp.ones_like(ts[:, 0]))[0], converged

    *modes, converged = both_modes(POINTS[:2].astype(dtype))
    assert converged.all()
    for found in modes:
        assert found.dtype == dtype
        assert_allclose(found, gradients, rtol=tolerance, atol=tolerance)
