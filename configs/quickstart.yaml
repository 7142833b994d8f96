name: quickstart
description: >-
  By default, twenty buyers with random linear values and budgets share ten goods. Try the paper's algorithm with
  solver.name=tatonnement, or your own table with market.values=FILE, which drops the random budgets.
market:
  family: linear
  traders: 20
  goods: 10
  values: {distribution: uniform, low: 0, high: 1}
  budgets: {distribution: uniform, low: 0.5, high: 1.5}
