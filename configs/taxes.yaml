name: taxes
description: >-
  A 30% tax on the capital that the goods sector uses, in a small invented economy, as changes from its benchmark.
  For your own social accounting matrix, set market.accounts=FILE and market.economy=null, and then your own taxes.
market:
  accounts: accounts.csv
  economy: {elasticity: 0.2, factor_elasticity: 0.9, input_taxes: {capital: {goods: 0.3}}}
