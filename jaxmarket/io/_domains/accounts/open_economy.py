"""A small open economy from a table of accounts, as in Hosoe, Gasawa and Hashimoto (2010), chapter 6.

Foreign money is one more good. Exports make it and imports use it, at fixed world prices, so its price is the exchange
rate and its market is the balance of payments. Each institution passes fixed parts of its income on, as tax, saving or
transfers. That is the same as giving their final receivers those parts of what it owns.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._options import FileError
from .abroad import Border
from .production import production

_NEGLIGIBLE = 1e-12  # A smaller part of a sum is its floating-point error.


class OpenTables(NamedTuple):
    """Values at unit prices, with a column for each good: composites, home goods, factors and last foreign money.

    The rows of `inputs`, `outputs` and both taxes are the sectors, and then the suppliers of the composites.
    """

    inputs: pd.DataFrame
    outputs: pd.DataFrame
    input_taxes: pd.DataFrame
    output_taxes: pd.DataFrame
    is_supplier: np.ndarray
    factors: list[Hashable]
    consumption: pd.DataFrame
    endowments: pd.DataFrame
    revenue_shares: pd.Series


def supplier_of(sector: Hashable) -> str:
    return f"{sector} (supply)"


def _final_receivers(border: Border, spending: pd.Series) -> tuple[pd.DataFrame, pd.Series]:
    """Trace the receipts of every account at home but the sectors to the buyers who spend them in the end.

    Returns:
        Buyers x accounts: each buyer's part of each account's receipts. And each buyer's share of the pooled taxes.
    """
    paid, (sectors, factors, taxes, _, _) = border.paid, border.roles
    nodes = [name for name in paid.index if name not in (*sectors, factors[-1])]
    flows = paid.loc[nodes, nodes].to_numpy() * (1 - np.eye(len(nodes)))
    own = np.isin(np.arange(len(nodes)), [nodes.index(name) for name in factors if name in nodes])
    own &= ~pd.Index(nodes).isin(spending.index)
    flows[np.ix_(own, pd.Index(nodes).isin(spending.index))] = 0  # Those are purchases of a factor, such as leisure.
    flows = np.maximum(flows, 0) + np.maximum(-flows, 0).T  # A negative payment, such as dissaving, is one back.
    is_tax = pd.Index(nodes).isin(taxes)
    levied = paid.loc[nodes, sectors].mul(is_tax, axis=0)
    levies = levied.sum(axis=1).to_numpy(copy=True)
    # A net subsidy is a negative tax of those who fund it, and not a part of their income that they pass on.
    for _ in taxes:  # One account of taxes may be funded by another.
        funds = flows.sum(axis=1)
        funding = flows * (np.clip(-levies * is_tax, 0, funds) / np.where(funds > 0, funds, 1))[:, None]
        flows, levies = flows - funding, levies + funding.sum(axis=1) - funding.sum(axis=0)
    spent = spending.reindex(nodes, fill_value=0.0).to_numpy()
    idle = flows.sum(axis=0) + spent == 0  # What pays only abroad is owned as the buyers spend.
    flows[:, idle] = spent[:, None]
    outlays = flows.sum(axis=0) + spent
    passed = np.linalg.inv(np.eye(len(nodes)) - flows / outlays)
    receivers = pd.DataFrame((spent / outlays)[:, None] * passed, nodes, nodes).loc[spending.index]
    # Where the taxes cancel, or there are none, the shares still say who gets those of a new policy.
    net, gross = receivers @ levies, receivers @ levied.abs().sum(axis=1)
    choices = (net.clip(lower=0), (-net).clip(lower=0), gross, spending)
    shares = next(each for each in choices if each.sum() > _NEGLIGIBLE * spending.sum())
    return receivers, shares / shares.sum()


def open_tables(border: Border, tariff_accounts: list[Hashable]) -> OpenTables:
    """Split each sector into a maker of home goods and exports, and a supplier who combines the first with imports."""
    paid, (sectors, (*factors, foreign), _, buyers, passing) = border.paid, border.roles
    inputs, outputs, _ = production(paid, border.roles)
    homes, is_imported = [f"{name} (home)" for name in sectors], pd.Index(sectors).isin(border.imported)
    goods, suppliers = [*sectors, *homes, *factors, foreign], list(map(supplier_of, sectors))
    imports, exports = inputs[foreign].to_numpy(), paid.loc[sectors, foreign].to_numpy()
    tariffs = paid.loc[tariff_accounts, sectors].sum(axis=0).to_numpy()
    sold = np.where(is_imported, paid[sectors].sum(axis=0), np.diag(outputs[sectors]))
    # A good that is only imported has no maker to bear its other taxes, so its supplier does.
    excise = np.where(is_imported, sold - imports - tariffs, 0)
    at_home = sold - imports - tariffs - excise - exports
    at_home, excise = (np.where(np.abs(each) < _NEGLIGIBLE * sold, 0, each) for each in (at_home, excise))
    faults = {
        "exports more than it makes. Take its re-exports off both its imports and its exports": at_home < 0,
        "has negative exports. Move them to its imports": exports < 0,
        "pays a tariff but imports nothing. Check `tariff_accounts`": (imports == 0) & (tariffs != 0),
    }
    for message, where in faults.items():
        if where.any():
            raise FileError(f"{border.path}: sector {sectors[where.argmax()]!r} {message}.")

    used, made, buying, selling = (pd.DataFrame(0.0, [*sectors, *suppliers], goods) for _ in range(4))
    used.loc[sectors, [*sectors, *factors]] = inputs[[*sectors, *factors]]
    used.loc[border.imported] = 0.0
    made.loc[sectors, sectors] = outputs[sectors] * (1 - np.eye(len(sectors)))
    made.loc[sectors, homes], made.loc[sectors, foreign] = np.diag(at_home), exports
    used.loc[suppliers, homes], used.loc[suppliers, foreign] = np.diag(at_home), imports
    made.loc[suppliers, sectors] = np.diag(sold - exports)
    buying.loc[suppliers, foreign] = tariffs / np.where(imports > 0, imports, 1)
    sales = made.loc[sectors].sum(axis=1)
    rates = (sales - used.loc[sectors].sum(axis=1)) / sales.where(sales > 0, 1)
    selling.loc[:] = np.r_[rates, excise / np.where(sold > 0, sold, 1)][:, None].repeat(len(goods), axis=1)
    active = (used.sum(axis=1) > 0).to_numpy()

    sold_goods = [name for name in (*sectors, *factors) if name not in (*buyers, *passing)]
    bought = paid.loc[sold_goods, buyers].T.reindex(columns=goods, fill_value=0.0)
    bought[foreign] = border.purchases
    spending = bought.sum(axis=1)
    receivers, shares = _final_receivers(border, spending)
    nodes, endowments = receivers.columns, (-bought).clip(lower=0)
    endowments[factors] += receivers[factors] * (used.sum(axis=0) + bought.sum(axis=0))[factors]
    transfers = receivers @ (paid.loc[nodes, foreign] - paid.loc[foreign, nodes])
    # An input-output table does not say who borrows the trade deficit, so the buyers do as they spend.
    deficit = imports.sum() + border.purchases.sum() - exports.sum() - transfers.sum()
    endowments[foreign] += transfers + (abs(deficit) > _NEGLIGIBLE * sold.sum()) * deficit * spending / spending.sum()
    revenue = (made - used).to_numpy().sum()
    # Taxes are pooled. What that misplaces in the benchmark is made good by a fixed bundle of the factors.
    short, bundle = (
        bought.clip(lower=0).sum(axis=1) - endowments.sum(axis=1) - shares * revenue,
        endowments[factors].sum(axis=0),
    )
    endowments[factors] += np.outer(short.where(short.abs() > _NEGLIGIBLE * bundle.sum(), 0), bundle / bundle.sum())
    is_supplier = np.repeat([False, True], len(sectors))[active]
    used, made, buying, selling = (table.loc[active] for table in (used, made, buying, selling))
    unmade = [f"{name} (home)" for name in border.imported]
    used, made, buying, selling, bought, endowments = (
        table.drop(columns=unmade) for table in (used, made, buying, selling, bought.clip(lower=0), endowments)
    )
    return OpenTables(used, made, buying, selling, is_supplier, factors, bought, endowments, shares)
