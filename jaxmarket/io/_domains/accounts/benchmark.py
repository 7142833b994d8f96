"""From balanced payments between accounts of known roles to a calibrated production economy."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ...._families.ces.utility import CobbDouglas
from ...._families.production.calibration import Nests, calibrated
from ...._families.production.sectors import Sectors
from ...._markets import ProductionEconomy
from ...._model.inputs import as_dense, labels_of
from ..._options import FileError, FileName
from ..._reading import Reading
from .abroad import Payees
from .names import Labels
from .open_economy import open_tables
from .production import production
from .roles import AccountRoles


@dataclasses.dataclass(frozen=True)
class Accounts:
    r"""An economy's payments in a benchmark year, from `read_accounts`, with every good valued at a price of 1.

    Attributes:
        inputs: What each sector uses, of shape (sectors, goods). Each sector makes the good of its own name, and the
            other goods are the factors.
        outputs: What each sector makes, with any by-products, of shape (sectors, goods).
        output_taxes: Each sector's taxes as a part of its sales, of shape (sectors,).
        consumption: What each consumer buys, of shape (consumers, goods).
        endowments: What each consumer owns, with transfers between consumers, of shape (consumers, goods).
        revenue_shares: Each consumer's part of the tax revenue, of shape (consumers,).
        reading: The `Reading` that says how the file was read.
        adjustments: What balancing added to each payment, with the table's own rows and columns.

    Examples:
        >>> import tempfile
        >>> from pathlib import Path
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "accounts.csv")
        ...     _ = path.write_text(",farms,mills,households\nfarms,10,30,60\nmills,20,25,115\nlabour,70,105,\n")
        ...     accounts = jm.io.read_accounts(path)
        >>> list(accounts.economy().good_names)
        ['farms', 'mills', 'labour']
    """

    inputs: pd.DataFrame
    outputs: pd.DataFrame
    output_taxes: pd.Series
    consumption: pd.DataFrame
    endowments: pd.DataFrame
    revenue_shares: pd.Series
    reading: Reading
    adjustments: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    _payees: Payees | None = dataclasses.field(default=None, repr=False, compare=False)

    def economy(
        self,
        *,
        elasticity: float = 1,
        factor_elasticity: float | None = None,
        demand_elasticity: float = 1,
        demand_nests: Nests = (),
        numeraire: Hashable | None = None,
    ) -> ProductionEconomy:
        """Calibrate the economy whose equilibrium is the benchmark year.

        Args:
            elasticity: The elasticity of substitution among a sector's inputs.
            factor_elasticity: If given, the factors form a nest with this elasticity.
            demand_elasticity: The elasticity of substitution among the goods that a consumer buys.
            demand_nests: Groups of those goods that have an elasticity of their own, each as (goods, elasticity).
            numeraire: The good whose price is 1, as in `ProductionEconomy`.

        Returns:
            A `ProductionEconomy`, in which a consumer's utility is in the money of the benchmark year.
        """
        factors = [good for good in self.inputs.columns if good not in self.inputs.index]
        nests = [] if factor_elasticity is None else [(factors, factor_elasticity)]
        taxes = self.output_taxes.to_numpy()[:, None]
        sectors = Sectors.from_benchmark(self.inputs, self.outputs, elasticity, output_taxes=taxes, nests=nests)
        spending = as_dense(self.consumption, "consumption")
        utility = calibrated(spending, demand_elasticity, demand_nests, labels_of(self.consumption))
        return ProductionEconomy(utility, self.endowments, sectors, self.revenue_shares, numeraire)

    def open_economy(
        self,
        *,
        foreign: Hashable | list[Hashable] | None = None,
        tariff_accounts: Sequence[Hashable] | None = None,
        armington: float = 2,
        transformation: float = 2,
        elasticity: float = 0,
        factor_elasticity: float | None = 1,
        demand_elasticity: float = 1,
        demand_nests: Nests = (),
        numeraire: Hashable | None = None,
    ) -> ProductionEconomy:
        """Calibrate the [small open economy](policy.md#an-open-economy) whose equilibrium is the benchmark year.

        Each sector splits its output between "NAME (home)" and exports. The producer "NAME (supply)" combines that home
        good with imports into the good NAME, and its input tax on foreign money, the last good, is the tariff.

        Args:
            foreign: The account of the rest of the world. By default, the one that sells to sectors and buys from them.
                Where imports and exports have lines of their own, a list of them all, whose first names foreign money.
            tariff_accounts: The taxes that fall on imports. By default those named so.
            armington: The elasticity of substitution between a home good and its imports.
            transformation: The elasticity with which a sector shifts between home sales and exports.
            elasticity: The elasticity of substitution among a sector's inputs.
            factor_elasticity: Unless it is None, the factors form a nest with this elasticity.
            demand_elasticity: The elasticity of substitution among the goods that a consumer buys. At 1 and without
                nests, the consumers are `CobbDouglas`.
            demand_nests: Groups of those goods that have an elasticity of their own, each as (goods, elasticity).
            numeraire: The good whose price is 1, as in `ProductionEconomy`.

        Returns:
            A `ProductionEconomy`.

        Raises:
            FileError: A named account is unknown, the rest of the world cannot be identified, or a sector's trade does
                not fit the model.
            ValueError: These accounts did not come from `read_accounts`.
        """
        if (payees := self._payees) is None:
            raise ValueError("An open economy needs the whole table. Get these accounts from `read_accounts`.")
        tables = open_tables(payees.border(foreign), payees.tariff_accounts(tariff_accounts))
        sectors = Sectors.from_benchmark(
            tables.inputs,
            tables.outputs,
            np.where(tables.is_supplier, float(armington), elasticity),
            np.where(tables.is_supplier, 0.0, transformation),
            tables.input_taxes.to_numpy(),
            tables.output_taxes.to_numpy(),
            nests=[] if factor_elasticity is None else [(tables.factors, factor_elasticity)],
        )
        if demand_elasticity == 1 and not demand_nests:
            utility = CobbDouglas(tables.consumption)
        else:
            spending = as_dense(tables.consumption, "consumption")
            utility = calibrated(spending, demand_elasticity, demand_nests, labels_of(tables.consumption))
        return ProductionEconomy(utility, tables.endowments, sectors, tables.revenue_shares, numeraire)


def _purchases(paid: pd.DataFrame, roles: AccountRoles) -> pd.DataFrame:
    """Consumers and passing accounts x goods. What they pay one another is a transfer, even to the owner of imports."""
    payers, goods = [*roles.consumers, *roles.passing], [*roles.sectors, *roles.factors]
    sold = [good for good in goods if good not in payers]
    return paid.loc[sold, payers].T.reindex(columns=goods, fill_value=0.0)


def with_buyers_only(path: FileName, paid: pd.DataFrame, roles: AccountRoles) -> AccountRoles:
    """A consumer who buys nothing, as enterprises or a negative column of imports, has no utility to calibrate."""
    buys = dict((_purchases(paid, roles) > 0).any(axis=1).items())
    if not (buyers := [name for name in roles.consumers if buys[name]]):
        raise FileError(
            f"{path} has no consumer who buys goods. Check `consumers`, and that each column pays its rows."
        )
    return roles._replace(consumers=buyers, passing=[name for name in buys if name not in buyers])


def _as_shares(amounts: pd.DataFrame, default: pd.Series) -> pd.DataFrame:
    """Each column as parts of its sum; an empty one as the `default` divides."""
    filled = amounts.mask(np.broadcast_to(amounts.sum(axis=0) == 0, amounts.shape), default, axis=0)
    return filled / filled.sum(axis=0)


def _final_owners(paid: pd.DataFrame, roles: AccountRoles, spending: pd.Series) -> pd.DataFrame:
    """The part that each consumer gets in the end, of what any consumer or passing account receives."""
    outlays = paid.loc[[*roles.consumers, *roles.passing], roles.passing].clip(lower=0)
    steps = _as_shares(outlays, spending.reindex(outlays.index, fill_value=0.0))
    onward = np.eye(len(roles.passing)) - steps.loc[roles.passing].to_numpy()
    ends = (steps.loc[roles.consumers] @ np.linalg.pinv(onward)).set_axis(roles.passing, axis=1).clip(lower=0)
    own = pd.DataFrame(np.eye(len(spending)), spending.index, spending.index)
    return pd.concat([own, _as_shares(ends, spending)], axis=1)


def benchmark(
    paid: pd.DataFrame, roles: AccountRoles, labels: Labels, reading: Reading, adjustments: pd.DataFrame
) -> Accounts:
    sectors, factors, taxes, consumers, _ = roles
    goods = [*sectors, *factors]
    inputs, outputs, levies = production(paid, roles)
    sales = inputs.sum(axis=1) + levies

    purchases = _purchases(paid, roles)
    consumption = purchases.loc[consumers].clip(lower=0)
    spending = consumption.sum(axis=1)
    owners = _final_owners(paid, roles, spending)
    bought = owners @ purchases
    income = paid.loc[purchases.index, factors].clip(lower=0)
    for name in purchases.index.intersection(factors):
        income[name] = (purchases.index == name).astype(float)
    supply = (inputs.sum(axis=0) + bought.sum(axis=0))[factors]
    owned = (_as_shares(owners @ income, spending) * supply).reindex(columns=goods, fill_value=0.0)
    receipts = owners @ paid.loc[purchases.index, taxes].sum(axis=1).abs()
    shares = _as_shares(receipts.to_frame(), spending).iloc[:, 0].rename(None)
    # Whatever else passes between consumers, direct taxes too, is a transfer of a fixed bundle of all the factors.
    transfers = bought.sum(axis=1) - owned.sum(axis=1) - shares * levies.sum()
    endowments = owned + np.outer(transfers, owned.sum(axis=0) / owned.to_numpy().sum()) + (consumption - bought)
    payees = Payees(reading.file, paid, roles, labels)
    return Accounts(inputs, outputs, levies / sales, consumption, endowments, shares, reading, adjustments, payees)
