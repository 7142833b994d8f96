name: ramsey
description: >-
  The output taxes that raise a fifth of all income at the least loss of welfare, beside one rate for all sectors.
  The labour that households buy back is leisure, which cannot be taxed, and travel goes with it.
  For your own social accounting matrix, set market.accounts=FILE, market.economy=null and market.numeraire=null.
market:
  accounts: accounts.csv
  numeraire: labour
  economy: {demand_nests: [{goods: [travel, labour], elasticity: 0.2}]}
taxation: {revenue: 0.2}
plots:
  - {name: rates, title: Tax rates that raise the same revenue, table: producers, x: producer, y: [uniform_tax, tax]}
