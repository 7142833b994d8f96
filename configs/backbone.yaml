name: backbone
description: >-
  The price of every link of SNDlib's germany50 backbone, with unit capacities and the measured demands as budgets.
  For another network, set market.network=sndlib:NAME or market.network=FILE.
market:
  family: flow
  network: sndlib:germany50
