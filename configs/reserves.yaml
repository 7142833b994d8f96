name: reserves
description: >-
  Raise a seller's revenue by a reserve for each good, beside the best single reserve. What is left unsold still earns
  the fallback price elsewhere. For your own bids, set market.values=FILE and design.fallback.
seeds: 4
market:
  family: quasi-linear
  traders: 8
  goods: 30
  values: {distribution: log-uniform, low: 0.1, high: 10, density: 0.3}
  budgets: {low: 0.3, high: 4}
solver: {name: smoothed, smoothing: 0.01}
design: {over: reserves, objective: revenue, fallback: 0.5, steps: 300, learning_rate: 0.02}
plots:
  - {name: reserves, title: "Prices under a reserve for each good, against those under the best single one", table: goods, x: price_baseline, y: [price], by: [seed], points: true}
  - {name: progress, title: Revenue by step, table: history, x: step, y: [objective], by: [seed]}
