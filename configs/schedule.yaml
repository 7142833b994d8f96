name: schedule
description: >-
  A step size for each of twelve multiplicative steps, learnt by gradient descent through the simulated paths of 64
  markets. It is compared with the best constant step on 256 markets that were held out.
market: {family: ces, rho: 0.8, traders: 10, goods: 6}
solver: {name: multiplicative, step: 0.1}
schedule: {length: 12, markets: 64, held_out: 256, spread: 0.3, steps: 300, learning_rate: 0.05}
plots:
  - {name: steps, title: The step sizes, table: schedule, x: step, y: [constant, learnt], ylabel: step size}
  - name: held-out
    title: On the markets held out
    table: errors
    x: step
    y: [constant, learnt]
    log: y
    ylabel: residual (geometric mean)
