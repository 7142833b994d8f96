"""The suite of `hard_markets.py`, judged by `reference.py`."""

import hard_markets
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
    solved = []
    for name, market, model in hard_markets.suite(family, np.float32):
        eq = jm.solve(market, throw=False)
        solved.append(bool(eq.converged))
        assert not eq.converged or reference.residual(model, eq) <= 1e-3, name
    assert np.mean(solved) > 0.9
