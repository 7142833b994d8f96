name: paper-strong
description: >-
  Weak against strong equilibria (Section 5): what each costs in steps, and how far budgets and prices are off.
  For your own table, set market.values=FILE.
seeds: 8
market: {family: linear, traders: 10, goods: 6, sample: true, budgets: {distribution: log-uniform, low: 0.3, high: 3}}
solver: {name: tatonnement}
compare: true
sweep: {solver.epsilon: [0.4, 0.2, 0.1, 0.05, 0.025]}
cases:
  - {name: weak}
  - {name: strong, set: {solver.strong: true}}
plots:
  - {name: errors, title: Overspending and price error, x: solver.epsilon, y: [overspending, price_error], by: [case], log: both}
  - {name: steps, title: Steps taken, x: solver.epsilon, y: [steps], by: [case], log: both}
