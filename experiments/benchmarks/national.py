"""The peer for the United States: the equations of `windc_us_2017.json` in CasADi, by its Newton's method."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np


def newton(file: dict[str, Any]) -> Callable[[], np.ndarray]:
    """A function that solves the economy without product taxes or tariffs, and returns the sectors' levels."""
    t = {name: np.array(table) for name, table in file["tables"].items()}
    dealt, income = np.flatnonzero(t["absorption"] > 0), t["consumption"].sum()
    sizes = (71, dealt.size, 2, dealt.size, 71, 2, 2, 1)
    logs = ca.SX.sym("logs", sum(sizes))
    y, a, ms, pa, py, pva, pm, pfx = ca.vertsplit(ca.exp(logs), np.cumsum([0, *sizes]).tolist())
    own = {
        name: t[name][dealt]
        for name in (
            "domestic",
            "imports",
            "tariff",
            "absorption",
            "product_tax",
            "exports",
            "consumption",
            "fixed_demand",
        )
    }
    supply, intermediate, factors, margins, trade = (
        ca.sparsify(ca.DM(x))
        for x in (
            t["supply"],
            t["intermediate"][:, dealt],
            t["value_added"],
            t["margin_demand"][dealt],
            t["margin_supply"],
        )
    )
    added, endowed, home = t["value_added"].sum(axis=1), t["value_added"].sum(axis=0), py[dealt.tolist()]

    cva = ca.exp(ca.DM(t["value_added"] / added[:, None]) @ ca.log(pva))
    bundle, border = own["domestic"] + own["imports"] * (1 + own["tariff"]), pfx / (1 + own["tariff"])
    cost = 1 / (own["domestic"] / bundle / home + (1 - own["domestic"] / bundle) / border)
    worth, seller = own["absorption"] * (1 - own["product_tax"]) + own["exports"], pa / (1 - own["product_tax"])
    index = ((1 - own["exports"] / worth) * seller**3 + own["exports"] / worth * pfx**3) ** (1 / 3)
    used = ca.SX.zeros(71)
    used[dealt.tolist()] = a * own["domestic"] * (cost / home) ** 2
    # Income is fixed, and by Walras' law its equation follows from the others.
    equations = ca.vertcat(
        intermediate @ pa + cva * added - (1 - t["output_tax"]) * (supply @ py),
        margins @ pm + cost * bundle - index * worth,
        trade @ py - pm * t["margin_supply"].sum(axis=1),
        a * own["absorption"] * (seller / index) ** 2
        - intermediate.T @ y
        - own["consumption"] / pa
        - own["fixed_demand"],
        supply.T @ y + t["household_supply"] - trade.T @ ms - used,
        endowed - factors.T @ (y * cva) / pva,
        ms * t["margin_supply"].sum(axis=1) - margins.T @ a,
        float(t["deficit"]) + ca.dot(a, own["exports"] * (pfx / index) ** 2 - own["imports"] * (cost / border) ** 2),
    )
    solver = ca.rootfinder(
        "newton", "newton", ca.Function("equations", [logs], [equations / income]), {"abstol": 1e-12}
    )
    return lambda: np.exp(np.asarray(solver(np.zeros(sum(sizes))))[:71, 0])
