"""The suite of `hard_markets.py`, judged by `reference.py`."""

import os

import hard_markets
import jax
import numpy as np
import pytest
import reference
from cases import slow_unless

import jaxmarket as jm


def test_the_suite_is_large_enough():
    assert len(hard_markets.FAMILIES) * len(hard_markets.KINDS) * hard_markets.PER_KIND >= 2000


@pytest.mark.parametrize("family", slow_unless(["linear", "CES"], hard_markets.FAMILIES))
def test_float64(family):
    """In each family at most one of 198 misses 1e-8, and that one only in the families below: over 99.5% in all."""
    missed = []
    for name, market, model in hard_markets.suite(family):
        eq = jm.solve(market, throw=False)
        assert reference.residual(model, eq) <= (1e-8 if eq.converged else 1e-6), name
        missed += [name] * (not eq.converged)
    assert len(missed) <= (family in ("nested CES", "mixed")), missed


@pytest.mark.parametrize("family", slow_unless(["linear"], hard_markets.FAMILIES))
def test_float32_is_never_wrongly_marked_converged(family):
    """Misses are allowed only below, and come to under 1% in all."""
    missed = []
    for name, market, model in hard_markets.suite(family, np.float32):
        eq = jm.solve(market, throw=False)
        missed += [name] * (not eq.converged)
        if eq.converged:
            assert reference.residual(model, eq) <= 1e-3, name
            exact = jm.solve(jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, market))
            assert reference.price_error(eq.prices, exact.prices) <= 0.01, name
    assert len(missed) <= {"nested CES": 12, "separable power": 6, "mixed": 2}.get(family, 0), missed


@pytest.mark.slow
@pytest.mark.parametrize("family", hard_markets.WRITTEN)
def test_families_as_users_write_them(family):
    """The first few markets of each kind. `JAXMARKET_FULL_GRID=1` runs all."""
    per_kind = hard_markets.PER_KIND if os.environ.get("JAXMARKET_FULL_GRID") else 9 if family == "written CES" else 3
    for name, market, model in hard_markets.suite(family, per_kind=per_kind):
        eq = jm.solve(market, throw=False)
        assert eq.converged, name
        assert reference.residual(model, eq) <= 1e-8, name
