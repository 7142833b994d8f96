name: roads
description: >-
  Which links most deserve capacity: the gradient of all traffic in each link's capacity, with its map. No road
  network is shipped, so a backbone stands in until you set one, as by market.network=SiouxFalls_net.tntp.
market: {family: flow, network: "sndlib:polska"}
gradient: {over: supply, objective: utilitarian}
