name: rules
description: >-
  The price rules side by side on one CES market, against the paper's bound; and Scarf's economy, in which additive
  steps spiral outward while extragradient steps converge. For real valuations, set market.values=FILE.
market: {family: ces, rho: 0.5, traders: 50, goods: 20}
simulate: {steps: 2000, every: 1, excess: 0.05}
cases:
  - {name: Figure 1, set: {solver: {name: tatonnement, epsilon: 0.05}}}
  - {name: additive, set: {solver: {name: additive, step: 0.5}}}
  - {name: multiplicative, set: {solver: {name: multiplicative, step: 0.3}}}
  - {name: extragradient, set: {solver: {name: extragradient, step: 0.5}}}
  - {name: proportional response, set: {solver: {name: proportional-response}}}
  - name: Scarf, additive
    set:
      market: &scarf {family: leontief, values: [[1, 1, 0], [0, 1, 1], [1, 0, 1]], endowments: [[1, 0, 0], [0, 1, 0], [0, 0, 1]]}
      solver: {name: additive, step: 0.3}
      simulate.init: [1, 1.1, 1.2]
  - name: Scarf, extragradient
    set: {market: *scarf, solver: {name: extragradient, step: 0.3}, simulate.init: [1, 1.1, 1.2]}
plots:
  - name: rules
    title: The certificate of each rule's answer
    table: errors
    cases: [Figure 1, additive, multiplicative, extragradient, proportional response]
    x: step
    y: [residual]
    by: [case]
    log: both
  - name: scarf
    title: Scarf's economy
    table: errors
    cases: ["Scarf, additive", "Scarf, extragradient"]
    x: step
    y: [distance]
    by: [case]
    log: y
    ylabel: part of the value on the wrong goods
