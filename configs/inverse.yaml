name: inverse
description: >-
  Recover each buyer's CES weights and rho from prices alone, seen under 40 random budgets and supplies.
  To sample the true weights from your own table, set market.values=FILE.
market: {family: ces, traders: 3, goods: 5, sample: true, values: {low: 0.2, high: 1}, rho: [0.5, -1, 0.2]}
inverse: {observations: 40, spread: 1, noise: 0.01, steps: 1000}
plots:
  - {name: weights, title: Fitted against true weights, table: parameters, x: true_weight, y: [fitted_weight], by: [trader], points: true}
  - {name: misfit, title: Mean squared error of log prices, table: history, x: step, y: [objective], log: y}
