name: schools
description: >-
  Twelve students rate four schools from 1 to 5, and each takes at most one place. The first four students have less
  money, and a rising part of the first school's seats is set aside for them by a cap on everybody else.
market:
  traders: 12
  goods: 4
  values: {distribution: integers, low: 1, high: 5}
  limits: {total: 1}
  supply: 3
  budgets: [1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 2]
  quotas: [{name: other students, traders: [4, 5, 6, 7, 8, 9, 10, 11], goods: [0], at_most: 0.5}]
seeds: 10
sweep: {market.quotas.0.at_most: [0.9, 0.7, 0.5, 0.3]}
plots:
  - {name: surcharge, title: What the other students pay extra for a seat, table: quotas, x: market.quotas.0.at_most, y: [price], band: ci95, xlabel: most of the school's seats for the other students, ylabel: surcharge}
