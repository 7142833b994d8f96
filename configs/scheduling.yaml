name: scheduling
description: >-
  Sixteen jobs share three kinds of machine by Nash bargaining, each job running on one machine at a time.
  For your own throughputs, set market.values=FILE and market.supply.
market: {traders: 16, goods: 3, values: {low: 0.2}, supply: [6, 4, 2], limits: {total: 1}, bargaining: true}
