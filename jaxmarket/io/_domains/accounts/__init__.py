"""Social accounting matrices and input-output tables, in which each column pays each row.

A file becomes a `ledger` of rows and columns, which `headings` finds and `pairing` names; `totals` leaves out those
that are not accounts; `balancing` closes the gaps; `consumers` and `roles` say what each account is; and `benchmark`
states the economy at unit prices. `open_economy` states it with the trade that `abroad` finds.
"""

from .benchmark import Accounts
from .reader import read_accounts

__all__ = ["Accounts", "read_accounts"]
