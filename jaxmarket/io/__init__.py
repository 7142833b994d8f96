"""Reading markets from files as people save them."""

from .._exporting import export_classes
from ._domains.accounts import Accounts, read_accounts
from ._domains.networks import NetworkMarket, from_networkx, read_edges, read_sndlib
from ._domains.observations import Observations, read_observations
from ._domains.tables import read_market_table, read_table
from ._domains.tntp import read_tntp
from ._domains.trade import read_tariffs, read_trade
from ._domains.vectors import read_vector
from ._options import FileError, FileWarning, Options
from ._reading import MarketTable, Reading

__all__ = [
    "Accounts",
    "FileError",
    "FileWarning",
    "MarketTable",
    "NetworkMarket",
    "Observations",
    "Options",
    "Reading",
    "from_networkx",
    "read_accounts",
    "read_edges",
    "read_market_table",
    "read_observations",
    "read_sndlib",
    "read_table",
    "read_tariffs",
    "read_tntp",
    "read_trade",
    "read_vector",
]


export_classes(globals(), __name__)
