name: capacity
description: >-
  Add a tenth more capacity to SNDlib's polska backbone where it raises Nash welfare most, against adding the same to
  every link. For another network, set market.network=sndlib:NAME or market.network=FILE.
market: {family: flow, network: "sndlib:polska"}
design: {over: supply, objective: nash, add: 0.1, steps: 120}
plots:
  - {name: added, title: Capacity added to each link, table: goods, x: good, y: [change]}
  - {name: progress, title: Nash welfare by step, table: history, x: step, y: [objective]}
