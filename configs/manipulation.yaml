name: manipulation
description: >-
  What one linear buyer gains by misreporting their values, as the market grows. The search runs on the smoothed
  market, and the gain is measured on the exact one. To sample your own table, set market.values=FILE.
seeds: 16
market: {family: linear, traders: 2, goods: 6, sample: true}
solver: {name: smoothed, smoothing: 0.01}
manipulation: {steps: 100}
sweep: {market.traders: [2, 4, 8, 16, 32]}
plots:
  - {name: gain, title: "Relative gain from misreporting: mean and range", x: market.traders, y: [gain], log: x}
