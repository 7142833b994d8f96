name: paper-solvers
description: >-
  The solvers side by side on one CES market. For your own table, set market.values=FILE.
market: {family: ces, rho: 0.9, traders: 50, goods: 20}
compare: true
cases:
  - {name: Newton, set: {solver: {name: newton}}}
  - {name: interior point, set: {solver: {name: interior-point}}}
  - {name: proportional response, set: {solver: {name: proportional-response, tol: 1e-8}}}
  - {name: gradient steps, set: {solver: {name: price-updates, optimizer: sgd, learning_rate: 0.1, tol: 1e-8}}}
  - {name: Figure 1, set: {solver: {name: tatonnement, epsilon: 1e-3}}}
plots:
  - {name: solvers, title: Each solver's own measure of error, table: trace, x: step, y: [error], by: [case], log: both}
