"""The equilibrium conditions of a `TradeEconomy`, in changes from its tables (Dekle, Eaton and Kortum, 2008).

The unknowns are the logarithms of wages and of composite prices, and each region's spending on each composite.
Money is counted in world wages, so that neither the solver nor the derivative depends on the tables' unit.
Powers of costs are taken for each exporter and sector, so that no exponential is taken for each flow.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.arrays import default_tolerance, divide, dot, epsilon, unit, worst
from .._numerics.types import Flag, Scalar
from .trade import PerFlow, PerRegion, PerSector, TradeEconomy


def money_ratio(top: Array, bottom: Array, otherwise: Array | float = 0.0) -> Array:
    """Divide two amounts of money. A plain quotient's derivative squares the bottom, which can overflow float32."""
    size = unit(jnp.abs(bottom))
    return divide(top / size, bottom / size, otherwise)


class TradeUnknowns(NamedTuple):
    """The unknowns of a trade economy.

    The same tuple also holds a step in them, or the residual of the equation that goes with each.
    """

    log_wages: PerRegion
    log_prices: PerSector
    spending: PerSector


class TradeCertificate(eqx.Module):
    """A report of how far a solution of a `TradeEconomy` is from equilibrium, with one number for each condition.

    Each number is the worst violation of its condition. All are relative, and 0 at an exact equilibrium.

    Attributes:
        prices: The largest gap between a composite good's price and the price that its sources' costs imply.
        goods: The largest gap between a region's spending on a composite and what its sectors and consumers want of it.
        labour: The largest gap between a region's wage bill and the demand for its labour, or between world wages and
            their total in the tables.
        trade_balance: The largest gap between a region's deficit and the given one, as a fraction of its trade.
        infeasibility: The largest negative income, as a fraction of the wage bill, or negative spending on a composite,
            as a fraction of its gross uses. Purchases and output can be negative only if such spending is.

    Examples:
        >>> trade, labour = [[[8], [2]], [[2], [8]]], [[10], [10]]
        >>> world = jm.TradeEconomy(trade, 0, jnp.zeros((2, 1, 1)), labour, labour, elasticities=4)
        >>> bool(jm.solve(world.with_policy(tariffs=0.1)).certificate.holds())
        True
    """

    prices: Scalar
    goods: Scalar
    labour: Scalar
    trade_balance: Scalar
    infeasibility: Scalar

    @property
    def residual(self) -> Scalar:
        """The largest of the violations, or inf if any of them is NaN."""
        parts = jnp.stack(jax.tree.leaves(self))
        return jnp.where(jnp.isnan(parts), jnp.inf, parts).max(axis=0)

    def holds(self, tol: float | None = None) -> Flag:
        """Say whether every condition is met to within a tolerance.

        Args:
            tol: The largest `residual` to accept. By default it is 1e-8 in float64 and 1e-3 in float32.

        Returns:
            A boolean scalar, or one boolean for each economy of a batch.
        """
        return self.residual <= (default_tolerance(self.prices) if tol is None else tol)


class TradeAccounts(NamedTuple):
    """The costs, trade and incomes that follow from the unknowns.

    Net of tariffs, region n buys `abroad[n, i] * offers[i] * orders[n]` from another region i, and
    `home[n] * offers[n] * orders[n]` from itself. `TradeConditions` holds `abroad` and `home`.
    """

    log_costs: PerSector
    log_prices: PerSector
    offers: PerSector
    orders: PerSector
    exports: PerSector
    imports: PerSector
    output: PerSector
    wage_bills: PerRegion
    tariff_revenue: PerRegion
    incomes: PerRegion


class TradeConditions(eqx.Module):
    """The equilibrium conditions of a trade economy under a policy, with its tables held as shares.

    Attributes:
        weights: Each source's weight in a composite, at unchanged costs. Each composite's sum to 1.
        log_levels: The change of each composite's price at unchanged costs.
        home: `weights / (1 + tariffs)` for a region's own goods.
        abroad: The same for the others, with zeros on the diagonal.
    """

    weights: PerFlow
    log_levels: PerSector
    home: PerSector
    abroad: PerFlow
    labour_shares: PerSector
    input_shares: Float[Array, "regions sectors inputs"]
    final_shares: PerSector
    elasticities: Float[Array, " sectors"]
    labour: PerRegion
    deficits: PerRegion

    @staticmethod
    def of(economy: TradeEconomy, part: Scalar | None = None) -> "TradeConditions":
        """Build an economy's conditions.

        With `part`, only that fraction of the policy's change in tariffs and finite costs is made.
        """
        e, theta = economy, economy.elasticities
        own = jnp.eye(e.shape[0], dtype=bool)[..., None]
        paid = e.trade * (1 + e.base_tariffs)
        # A composite that is never bought is made at home.
        shares = money_ratio(paid, paid.sum(axis=1, keepdims=True), own.astype(paid.dtype))
        shut = e.costs == jnp.inf
        dearer = jnp.log(jnp.where(shut, 1, e.costs) * (1 + e.tariffs) / (1 + e.base_tariffs))
        tariffs = e.tariffs
        if part is not None:
            dearer, tariffs = part * dearer, tariffs + (part - 1) * (tariffs - e.base_tariffs)
        # Elasticities reach 65, so powers are taken relative to the largest that has any weight.
        powers = -theta[None, None] * dearer
        top = jax.lax.stop_gradient(jnp.where((shares > 0) & ~shut, powers, -jnp.inf).max(axis=1, keepdims=True))
        weights = jnp.where(shut, 0, shares * jnp.exp(jnp.minimum(powers - top, 50)))
        total = weights.sum(axis=1, keepdims=True)
        weights, log_levels = weights / total, -(jnp.log(total) + top)[:, 0] / theta[None]
        net, output = weights / (1 + tariffs), e.inputs.sum(axis=2) + e.value_added
        labour, deficits = e.value_added.sum(axis=1) / e._money, e.deficits / e._money
        return TradeConditions(
            weights,
            log_levels,
            jnp.where(own, net, 0).sum(axis=1),
            jnp.where(own, 0, net),
            money_ratio(e.value_added, output, 1.0),
            money_ratio(e.inputs, output[..., None]),
            money_ratio(e.final, e.final.sum(axis=1, keepdims=True)),
            theta,
            labour,
            deficits - deficits.sum() * labour / labour.sum(),  # Tables are rounded, and the sum must be exact.
        )

    def accounts(self, x: TradeUnknowns) -> TradeAccounts:
        theta = self.elasticities[None]
        log_costs = self.labour_shares * x.log_wages[:, None] + (self.input_shares * x.log_prices[:, None]).sum(axis=2)
        level = jax.lax.stop_gradient(log_costs.min(axis=0, keepdims=True) + log_costs.max(axis=0, keepdims=True)) / 2
        offers = jnp.exp(-theta * (log_costs - level))
        reach = (self.weights * offers[None]).sum(axis=1)
        orders = x.spending / reach
        exports = offers * (self.abroad * orders[:, None]).sum(axis=0)
        imports = orders * (self.abroad * offers[None]).sum(axis=1)
        at_home = self.home * offers * orders
        wage_bills, revenue = jnp.exp(x.log_wages) * self.labour, (x.spending - at_home - imports).sum(axis=1)
        log_prices = self.log_levels + level - jnp.log(reach) / theta
        incomes = wage_bills + revenue + self.deficits
        return TradeAccounts(
            log_costs, log_prices, offers, orders, exports, imports, at_home + exports, wage_bills, revenue, incomes
        )

    def uses(self, output: PerSector, incomes: PerRegion) -> PerSector:
        return (self.input_shares * output[..., None]).sum(axis=1) + self.final_shares * incomes[:, None]

    def sizes(self, accounts: TradeAccounts) -> tuple[PerSector, PerRegion]:
        """Return each composite's gross uses, and roughly how each region's trade balance moves with its log wage."""
        inputs = (jnp.abs(self.input_shares) * jnp.abs(accounts.output)[..., None]).sum(axis=1)
        uses = inputs + jnp.abs(self.final_shares) * jnp.maximum(accounts.incomes, accounts.wage_bills)[:, None]
        volume = jnp.abs(accounts.exports) + jnp.abs(accounts.imports)
        uses = jnp.where(uses > 0, uses, accounts.wage_bills[:, None])
        return jax.lax.stop_gradient((unit(uses), dot(volume, 1 + self.elasticities) / 2))

    def _deficit_gaps(self, accounts: TradeAccounts) -> PerRegion:
        return (accounts.imports - accounts.exports).sum(axis=1) - self.deficits

    def _numeraire_gap(self, accounts: TradeAccounts) -> Scalar:
        return accounts.wage_bills.sum() / self.labour.sum() - 1

    def residual(self, x: TradeUnknowns, sizes: tuple[PerSector, PerRegion]) -> TradeUnknowns:
        """Return the residual of each equation.

        It is scaled so that the Jacobian in log wages, log prices and relative spending is near the identity.

        Balanced trade stands for a cleared labour market, which it implies and which a closed economy hides. The
        gaps sum to 0 by Walras' law, so adding the numeraire's to each loses nothing. A region without trade has no
        relative wage, and keeps the table's.
        """
        accounts, (uses, response) = self.accounts(x), sizes
        wages = jnp.where(
            response > 0, self._deficit_gaps(accounts) / unit(response) + self._numeraire_gap(accounts), x.log_wages
        )
        spending = (x.spending - self.uses(accounts.output, accounts.incomes)) / uses
        return TradeUnknowns(wages, x.log_prices - accounts.log_prices, spending)

    def certificate(self, x: TradeUnknowns) -> TradeCertificate:
        accounts = self.accounts(x)
        uses = self.sizes(accounts)[0]
        hired = (self.labour_shares * accounts.output).sum(axis=1)
        volume = (jnp.abs(accounts.exports) + jnp.abs(accounts.imports)).sum(axis=1)
        gaps = jnp.abs(self._deficit_gaps(accounts))
        # A composite whose only users have shut down is left with rounding errors, which may be negative.
        in_use = jnp.maximum(uses, epsilon(uses) ** 0.5 * accounts.wage_bills[:, None])
        return TradeCertificate(
            worst(jnp.abs(x.log_prices - accounts.log_prices)),
            worst(jnp.abs(x.spending - self.uses(accounts.output, accounts.incomes)) / uses),
            worst(jnp.abs(hired / accounts.wage_bills - 1), jnp.abs(self._numeraire_gap(accounts))),
            worst(divide(gaps, volume, gaps / accounts.wage_bills)),
            worst(-accounts.incomes / accounts.wage_bills, -x.spending / in_use),
        )

    def flows(self, accounts: TradeAccounts) -> PerFlow:
        own = jnp.eye(self.labour.size, dtype=bool)[..., None]
        return jnp.where(own, self.home[None], self.abroad) * accounts.offers[None] * accounts.orders[:, None]


def certify_flows(economy: TradeEconomy, prices: PerSector, flows: PerFlow) -> TradeCertificate:
    """Certify prices and flows of trade. Each wage is taken to be what the region's sales pay its labour."""
    conditions, flows = TradeConditions.of(economy), flows / economy._money
    wages = (conditions.labour_shares * flows.sum(axis=0)).sum(axis=1) / conditions.labour
    x = TradeUnknowns(jnp.log(wages), jnp.log(prices), (flows * (1 + economy.tariffs)).sum(axis=1))
    accounts, certificate = conditions.accounts(x), conditions.certificate(x)
    # The unknowns hold only each region's total spending, so its split among the sources is checked apart.
    misplaced = jnp.abs(flows - conditions.flows(accounts)) / conditions.sizes(accounts)[0][:, None]
    return dataclasses.replace(certificate, goods=worst(certificate.goods, misplaced))
