name: learning
description: >-
  A network learns whom to subsidise so that the worst-off buyer gains most, by gradient steps through the equilibria of
  random markets. It is scored on markets held out, beside an equal subsidy for all, which learns nothing.
dtype: float32
seeds: 4
market: {traders: 20, goods: 10, budgets: {distribution: log-normal, mean: 0, std: 0.5}}
train:
  model: {name: subsidies, share: 0.25, width: 32, depth: 2}
  objective: egalitarian
  markets: 2048
  held_out: 256
  steps: 400
cases:
  - {name: equal subsidies, set: {train.learning_rate: 0}}
  - {name: linear score, set: {train.model.depth: 0}}
  - {name: network}
plots:
  - name: gain
    title: The least utility, over that with equal subsidies
    table: held_out
    x: step
    y: [objective]
    by: [case]
    against: equal subsidies
    ylabel: gain on the markets held out
