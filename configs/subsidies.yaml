name: subsidies
description: >-
  Spread a tenth more money over the budgets to raise the least utility, against giving everyone the same.
  For your own table, set market.values=FILE.
seeds: 4
market: {family: linear, traders: 30, goods: 10, budgets: {distribution: log-uniform, low: 0.3, high: 3}}
design: {over: budgets, objective: egalitarian, softness: 0.01, add: 0.1, steps: 300, learning_rate: 0.02}
plots:
  - {name: progress, title: The soft least utility by step, table: history, x: step, y: [objective], by: [seed]}
  - {name: utilities, title: Designed against equal subsidies, table: traders, x: utility_baseline, y: [utility], by: [seed], points: true, log: both}
