"""Markets: who the traders are, what there is to share, and where incomes come from."""

from .bargaining import NashBargaining
from .base import Market
from .common import MarketBase
from .exchange import ExchangeMarket
from .fisher import FisherMarket
from .production import ProductionEconomy
from .trade import TradeEconomy

__all__ = [
    "ExchangeMarket",
    "FisherMarket",
    "Market",
    "MarketBase",
    "NashBargaining",
    "ProductionEconomy",
    "TradeEconomy",
]
