"""Reading markets from files as people save them."""

from ._networks import NetworkMarket, from_networkx, read_edges, read_sndlib
from ._options import FileError, FileWarning, Options
from ._tables import read_table, read_vector
from ._tntp import read_tntp

__all__ = [
    "FileError",
    "FileWarning",
    "NetworkMarket",
    "Options",
    "from_networkx",
    "read_edges",
    "read_sndlib",
    "read_table",
    "read_tntp",
    "read_vector",
]
