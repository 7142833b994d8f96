name: matching
description: >-
  Eight people share eight places by lottery, each with the same budget, and one fair draw gives everybody a place.
  For your own table, set market.values=FILE.
market: {traders: 8, goods: 8, values: {distribution: log-uniform, low: 0.01, high: 1}, limits: {total: 1}}
whole: lottery
