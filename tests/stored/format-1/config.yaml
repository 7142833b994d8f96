name: stored
description: A run of format 1, kept so that every later release must open it.
seed: 0
seeds: 2
dtype: float64
market:
  family: linear
  values:
  - [1, 4, 3]
  - [4, 2, 1]
  - [1, 1, 2]
  sample: false
  budgets: [1, 1, 3]
  read: {shift: 0.0}
solver: {name: auto}
compare: false
sweep: {}
cases:
- name: three
  set: {}
  sweep: {}
- name: two
  set:
    market:
      values:
      - [3, 2]
      - [1, 4]
  sweep: {}
plots: []
