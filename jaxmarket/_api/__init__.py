"""The calls that solve markets, and their results."""

from . import trade  # noqa: F401 (It registers how a `TradeEconomy` is solved and certified.)
