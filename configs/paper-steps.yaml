name: paper-steps
description: >-
  Theorem 7: the steps that Figure 1 takes to a weak equilibrium, beside its bound N, as epsilon, the goods and the
  traders vary. To sample the linear and Leontief markets from your own table, set market.values=FILE.
seeds: 4
market: {traders: 32, goods: 16, sample: true, budgets: {low: 0.5, high: 1.5}}
solver: {name: tatonnement, epsilon: 0.1}
cases:
  - {name: linear/epsilon, set: &linear {market.family: linear}, sweep: &epsilon {solver.epsilon: [0.2, 0.1, 0.05, 0.02, 0.01]}}
  - {name: linear/goods, set: *linear, sweep: &goods {market.goods: [6, 12, 24, 48]}}
  - {name: linear/traders, set: *linear, sweep: &traders {market.traders: [8, 64, 512]}}
  - {name: leontief/epsilon, set: &leontief {market.family: leontief}, sweep: *epsilon}
  - {name: leontief/goods, set: *leontief, sweep: *goods}
  - {name: leontief/traders, set: *leontief, sweep: *traders}
  - {name: flow/epsilon, set: &flow {market.family: flow, market.network: random, market.values: null}, sweep: *epsilon}
  - {name: flow/goods, set: *flow, sweep: *goods}
  - {name: flow/traders, set: *flow, sweep: *traders}
plots:
  - {name: steps-by-epsilon, title: Steps and the bound N against epsilon, x: solver.epsilon, y: [steps, bound], by: [case], log: both}
  - {name: steps-by-goods, title: Steps and the bound N against goods, x: market.goods, y: [steps, bound], by: [case], log: both}
  - {name: steps-by-traders, title: Steps and the bound N against traders, x: market.traders, y: [steps, bound], by: [case], log: both}
