"""Production economies: the published ones, seeded random ones, and their conditions once more in NumPy."""

import json

import numpy as np
from cases import data

import jaxmarket as jm


def consumers(rng, traders, goods, dtype):
    weights = rng.random((traders, goods)) * (rng.random((traders, goods)) < 0.7)
    weights[np.arange(traders), rng.integers(0, goods, traders)] += 0.2
    return weights.astype(dtype), rng.uniform(0.2, 3, traders).astype(dtype)


def random_activities(seed, traders=4, goods=7, count=9, dtype=np.float64):
    """All activities lose at some hidden prices, so none gains from nothing. The first three goods are not owned."""
    rng = np.random.default_rng(seed)
    inputs = rng.random((count, goods)) * (rng.random((count, goods)) < 0.5)
    inputs[np.arange(count), rng.integers(3, goods, count)] += 0.2
    inputs[:3, :3] = 0
    made = np.eye(goods)[np.r_[:3, rng.integers(0, goods, count - 3)]] + (rng.random((count, goods)) < 0.1)
    hidden, units = rng.uniform(0.3, 3, goods), 10 ** rng.uniform(-2, 2, (count, 1))
    made *= ((inputs @ hidden) / (made @ hidden) * rng.uniform(0.5, 0.98, count))[:, None]
    endowments = rng.uniform(0.05, 5, (traders, goods)) * (np.arange(goods) >= 3)
    utility = jm.CES.from_elasticity(*consumers(rng, traders, goods, dtype))
    return jm.ProductionEconomy(
        utility, endowments.astype(dtype), jm.Activities(((made - inputs) * units).astype(dtype))
    )


def random_sectors(seed, traders=3, goods=7, count=7, dtype=np.float64):
    """Five goods are made from each other and two factors. Some have two makers, of which one is often idle."""
    rng = np.random.default_rng(seed)
    weights = rng.random((count, goods)) * (rng.random((count, goods)) < 0.5)
    weights[:, -2:] += rng.uniform(0.5, 2, (count, 2))
    weights /= weights.sum(axis=1, keepdims=True)
    outputs = np.eye(goods)[np.arange(count) % (goods - 2)] * rng.uniform(0.8, 1.3, (count, 1))
    outputs[:, :-2] += 0.1 * (rng.random((count, goods - 2)) < 0.1)
    endowments = rng.uniform(0.1, 50, (traders, goods)) * (np.arange(goods) >= goods - 2)
    taxes = rng.uniform(0, 0.4, (2, count, goods)) * (rng.random((2, count, goods)) < 0.3)
    arrays = (rng.uniform(0.1, 2.5, count), rng.choice([0, 1, 2], count), *taxes, weights, outputs, endowments)
    sigma, transformation, paid, kept, weights, outputs, endowments = (x.astype(dtype) for x in arrays)
    sectors = jm.Sectors(jm.NestedCES(range(goods), weights, sigma), outputs, transformation, paid, kept)
    utility = jm.CES.from_elasticity(*consumers(rng, traders, goods, dtype))
    return jm.ProductionEconomy(utility, endowments, sectors, rng.random(traders).astype(dtype))


@np.errstate(all="ignore")
def residual(eq):
    """The worst relative violation in one of the random economies, from its prices and levels alone."""
    economy, firm = eq.market, eq.market.producers
    prices, levels, endowments = (np.asarray(x, float) for x in (eq.prices, eq.levels, economy.endowments))
    safe, buying, selling = np.maximum(prices, 1e-300), 0.0, 0.0
    if isinstance(firm, jm.Activities):
        made, used = (np.maximum(sign * np.asarray(firm.net_outputs, float), 0) for sign in (1, -1))
    else:
        arrays = (firm.inputs.weights, firm.inputs.elasticity[:, None], firm.outputs, firm.transformation[:, None])
        weights, sigma, outputs, eta = (np.asarray(x, float) for x in arrays)
        buying, selling = np.asarray(firm.input_taxes, float), np.asarray(firm.output_taxes, float)
        paid, kept, weights = (1 + buying) * safe, (1 - selling) * safe, weights / weights.sum(1, keepdims=True)
        cost = np.where(weights > 0, weights * paid ** (1 - sigma), 0).sum(1, keepdims=True) ** (1 / (1 - sigma))
        index = ((outputs * kept ** (1 + eta)).sum(1, keepdims=True) / outputs.sum(1, keepdims=True)) ** (1 / (1 + eta))
        used, made = np.where(weights > 0, weights * (cost / paid) ** sigma, 0), outputs * (kept / index) ** eta
    cost, receipts = (used * (1 + buying)) @ prices, (made * (1 - selling)) @ prices
    shares = np.asarray(economy.revenue_shares, float)
    incomes = endowments @ prices + shares / shares.sum() * (levels @ (used * buying + made * selling) @ prices)
    weights, sigma = np.asarray(economy.utility.weights, float), np.asarray(economy.utility.sigma, float)[:, None]
    wishes = np.where(weights > 0, weights * safe**-sigma, 0)
    supply = endowments.sum(axis=0) + levels @ made
    excess = (incomes / (wishes @ prices)) @ wishes + levels @ used - supply
    return max(
        np.max(excess / np.maximum(supply, 1e-6)),
        np.nanmax(1 - cost / receipts),
        (levels @ np.abs(cost - receipts) + prices @ np.abs(excess)) / incomes.sum(),
        -levels.min(),
    )


def united_states(elasticity=1):
    """The economy of `windc_us_2017.json`, and the file. Its goods are PA, PY, the factors, the margins and PFX."""
    file = json.loads(data("economies", "windc_us_2017.json").read_text())
    t = {name: np.array(table) for name, table in file["tables"].items()}
    n, goods = 71, 2 * 71 + 5
    bought, made, factors, margins, foreign = np.split(np.arange(goods), [n, 2 * n, 2 * n + 2, 2 * n + 4])

    def table(rows, *blocks):
        whole = np.zeros((rows, goods))
        for columns, block in blocks:
            whole[:, columns] = block
        return whole

    def sectors(inputs, outputs, nest, inner, **settings):
        """Fixed proportions of all goods but those of one nest."""
        return jm.Sectors.from_benchmark(inputs, outputs, 0, nests=[(nest, inner)], **settings)

    industries = sectors(
        table(n, (bought, t["intermediate"]), (factors, t["value_added"])),
        table(n, (made, t["supply"])),
        factors,
        1,
        output_taxes=t["output_tax"][:, None],
    )
    armington = sectors(
        table(n, (margins, t["margin_demand"]), (made, np.diag(t["domestic"])), (foreign, t["imports"][:, None])),
        table(n, (bought, np.diag(t["absorption"])), (foreign, t["exports"][:, None])),
        [*made, *foreign],
        2,
        transformation=2,
        input_taxes=table(n, (foreign, t["tariff"][:, None])),
        output_taxes=table(n, (bought, np.diag(t["product_tax"]))),
    )
    trade = jm.Sectors.from_benchmark(
        table(2, (made, t["margin_supply"])), table(2, (margins, np.diag(t["margin_supply"].sum(axis=1)))), 0
    )
    owned = (bought, -t["fixed_demand"]), (made, t["household_supply"]), (factors, t["value_added"].sum(axis=0))
    utility = jm.NestedCES(range(goods), table(1, (bought, t["consumption"])), elasticity)
    return jm.ProductionEconomy(
        utility, table(1, *owned, (foreign, t["deficit"])), [industries, armington, trade]
    ), file
