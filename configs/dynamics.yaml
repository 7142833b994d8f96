name: dynamics
description: >-
  Section 5's open question: does the continuous process, or its time average, converge? For your own Fisher market,
  set market.values=FILE.
market: {family: ces, rho: -1, traders: 10, goods: 5}
dynamics: {duration: 100, samples: 500, substeps: 10}
cases:
  - {name: Fisher}
  - name: Scarf
    set:
      market: {family: leontief, values: [[1, 1, 0], [0, 1, 1], [1, 0, 1]], endowments: [[1, 0, 0], [0, 1, 0], [0, 0, 1]]}
      dynamics.init: [1, 2, 4]
plots:
  - {name: distance, title: Distance from equilibrium, table: distances, x: time, y: [distance, average_distance], by: [case], log: y}
  - {name: scarf, title: Scarf's cycle, table: trajectory, cases: [Scarf], x: time, y: [price, average], by: [good]}
