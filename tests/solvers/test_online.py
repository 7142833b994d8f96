"""Goods that are sold as they arrive, against a NumPy loop that is written from the formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from cases import draw, market
from numpy.testing import assert_allclose

import jaxmarket as jm

GOODS = 257  # A prime, so that the last block of goods is a short one.
VALUES, _, SUPPLY = draw(0, 4, GOODS)
BUDGETS, RESERVES = np.array([10.0, 20, 400, 0]), np.where(np.arange(GOODS) % 7 == 0, 0.8, 0)


def auctions(paced, step=None, reserves=0 * RESERVES):
    """By PACE, or with a step by dual descent."""
    (won, spent, mu), rows = np.zeros((3, len(BUDGETS))), []
    for t, worth in enumerate((VALUES * SUPPLY).T):
        unseen = 1 if paced else BUDGETS.sum() * (t + 1) / GOODS / (VALUES * SUPPLY)[:, : t + 1].sum(axis=1)
        pace = np.where(won > 0, BUDGETS * t / GOODS / np.where(won > 0, won, 1), unseen * (BUDGETS > 0))
        multipliers = 1 / (1 + mu) if step else np.minimum(pace, 1) if paced else pace
        bids = np.minimum(multipliers * worth, BUDGETS - spent) if paced else multipliers * worth
        winner = bids.argmax() if bids.max() > 0 and bids.max() >= reserves[t] * SUPPLY[t] else -1
        share = np.arange(len(bids)) == winner
        won, spent = won + share * worth, spent + share * bids
        mu = np.maximum(mu + (step or 0) * (share * bids - BUDGETS / GOODS), 0)
        rows.append((winner, share @ bids / SUPPLY[t], multipliers))
    return *map(np.array, zip(*rows, strict=True)), won - paced * spent, spent


@pytest.mark.parametrize(
    ("family", "step", "reserves"),
    [(jm.Linear, None, None), (jm.QuasiLinear, None, RESERVES), (jm.QuasiLinear, 0.3, None)],
)
def test_the_rules_follow_their_formulas(family, step, reserves):
    sales = jm.online(
        jm.FisherMarket(family(VALUES), BUDGETS, SUPPLY, reserves), jm.DualDescent(step) if step else jm.PACE()
    )
    expected = auctions(family is jm.QuasiLinear, step, 0 * RESERVES if reserves is None else reserves)
    for found, own in zip(
        (sales.winners, sales.prices, sales.multipliers, sales.utilities, sales.spending), expected, strict=True
    ):
        assert_allclose(found, own, atol=1e-12)
    assert (reserves is None) or (sales.winners == -1).any()


@pytest.mark.slow
@pytest.mark.parametrize("family", [jm.Linear, jm.QuasiLinear])
def test_pace_ends_near_the_equilibrium(family):
    many = jm.FisherMarket(family(draw(1, 3, 4000)[0]), [100, 300, 600])
    sales, eq = jm.online(many), jm.solve(many)
    assert_allclose(
        sales.regret(), (eq.utilities - sales.utilities) / (eq.allocation * many.utility.values).sum(axis=1)
    )
    assert np.abs(sales.regret()).max() < 0.05


@pytest.mark.slow
def test_smoothing_tends_to_the_auction_and_has_true_derivatives():
    def utility(values, step, smoothing):
        paced = jm.FisherMarket(jm.QuasiLinear(values), BUDGETS, SUPPLY, RESERVES)
        return jm.online(paced, jm.DualDescent(step), smoothing=smoothing).utilities.sum()

    both, point = jax.jit(jax.value_and_grad(utility, (0, 1, 2))), (VALUES, np.float64(0.3), np.float64(0.1))
    assert both(VALUES, *np.array([0.3, 1e-9]))[0] == pytest.approx(auctions(True, 0.3, RESERVES)[3].sum())
    for k, slope in enumerate(both(*point)[1]):
        change = 1e-7 * np.random.default_rng(0).normal(size=point[k].shape)
        up, down = (both(*point[:k], point[k] + sign * change, *point[k + 1 :])[0] for sign in (1, -1))
        assert np.sum(slope * change) == pytest.approx(float(up - down) / 2, rel=1e-4)


@pytest.mark.slow
def test_sparse_padded_and_float32_markets_sell_alike_and_a_bad_one_stands_alone():
    values = np.where(VALUES > 0.4, VALUES, 0)[:3, :9]
    plain = jm.online(small := jm.FisherMarket(jm.QuasiLinear(values)))
    assert_allclose(jm.online(jm.FisherMarket(jm.QuasiLinear(sp.csr_array(values)))).prices, plain.prices)
    single = jm.online(jm.FisherMarket(jm.QuasiLinear(np.float32(values))))
    assert (single.prices.dtype, single.winners.tolist()) == (np.float32, plain.winners.tolist())
    bad = jm.FisherMarket(jm.QuasiLinear(VALUES[:, :12]), [1, -1, 1, 1])
    batch = jax.vmap(jm.online)(jm.stack([small, bad]))
    assert_allclose(batch.prices[0, :9], plain.prices)
    assert (batch.valid.tolist(), bool(jnp.isnan(batch.utilities[1]).all())) == ([True, False], True)
    with pytest.raises(ValueError, match="Trader 1 has budget -1"):
        jm.online(bad)


def test_other_markets_and_rules_are_refused():
    with pytest.raises(ValueError, match="Linear or QuasiLinear"):
        jm.online(market("ces"))
    with pytest.raises(ValueError, match="any `Pacer`"):
        jm.online(market("linear"), jm.Additive(1))
    with pytest.raises(ValueError, match="smoothing is -1"):
        jm.online(market("linear"), smoothing=-1)


@pytest.mark.parametrize("budget", [3000, 8000])
def test_float32_keeps_count_of_many_small_payments(budget):
    values = np.full((1, 100_000), 0.1, np.float32)
    sales = jm.online(jm.FisherMarket(jm.QuasiLinear(values), np.float32([budget])), jm.DualDescent(1e-12))
    assert_allclose([np.asarray(sales.prices, float).sum(), sales.spending[0]], budget, rtol=1e-5)


def test_a_traced_smoothing_may_be_0_but_no_less():
    bidders = jm.FisherMarket(jm.QuasiLinear([[4, 4, 1], [2, 3, 2]]), budgets=[6, 9])
    sales = jax.vmap(lambda smoothing: jm.online(bidders, smoothing=smoothing))(jnp.array([0, -0.1]))
    assert_allclose(sales.prices[0], [4, 3, 2])
    assert sales.valid.tolist() == [True, False]
    assert np.isnan(sales.multipliers[1]).all()
