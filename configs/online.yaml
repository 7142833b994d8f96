name: online
description: >-
  Goods that are sold as they arrive, to bidders who pace themselves by PACE or by dual descent. Each bidder's regret is
  against the pacing equilibrium of all the goods. For your own table, set market.values=FILE.
market: {family: quasi-linear, traders: 5, goods: 2000, budgets: [50, 100, 150, 200, 400]}
online: {every: 10}
cases:
  - {name: PACE}
  - {name: dual descent, set: {online: {rule: dual-descent, step: 0.2, every: 10}}}
plots:
  - {name: multipliers, title: Multipliers under PACE, table: multipliers, cases: [PACE], x: arrival, y: [multiplier], by: [trader]}
  - {name: regret, title: Regret against the equilibrium, table: traders, x: trader, y: [online_regret], by: [case], points: true}
