"""The suite of `hard_markets.py`, judged by `reference.py`."""

import hard_markets
import jax
import numpy as np
import pytest
import reference
from cases import FULL_GRID, sampled, slow_unless

import jaxmarket as jm


@pytest.mark.parametrize("family", slow_unless(["linear", "CES"], hard_markets.FAMILIES))
def test_float64(family):
    """In each family at most one of 198 misses 1e-8, and that one only in the families below: over 99.5% in all."""
    missed, distinct = [], set()
    for name, market, model in hard_markets.suite(family):
        distinct.add(b"".join(np.asarray(x).tobytes() for x in jax.tree.leaves(market)))
        eq = jm.solve(market, throw=False)
        assert reference.residual(model, eq) <= (1e-8 if eq.converged else 1e-6), name
        missed += [name] * (not eq.converged)
    assert len(distinct) >= 2000 / len(hard_markets.FAMILIES)
    assert len(missed) <= (family in ("nested CES", "mixed")), missed


@pytest.mark.slow
def test_float32_is_never_wrongly_marked_converged():
    """Which markets are missed depends on the processor's rounding, so the limit of 1% is on all of them together."""
    missed, count = [], 0
    for family in hard_markets.FAMILIES:
        for name, market, model in hard_markets.suite(family, np.float32):
            eq, count = jm.solve(market, throw=False), count + 1
            missed += [f"{family}, {name}"] * (not eq.converged)
            if eq.converged:
                assert reference.residual(model, eq) <= 1e-3, (family, name)
                exact = jm.solve(jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, market))
                assert reference.price_error(eq.prices, exact.prices) <= 0.01, (family, name)
    assert len(missed) <= count // 200 * 2, missed


@pytest.mark.slow
@pytest.mark.parametrize("family", sampled(["written CES", "written linear"], hard_markets.WRITTEN))
def test_families_as_users_write_them(family):
    for name, market, model in hard_markets.suite(family, per_kind=hard_markets.PER_KIND if FULL_GRID else 9):
        eq = jm.solve(market, throw=False)
        assert eq.converged, name
        assert reference.residual(model, eq) <= 1e-8, name
