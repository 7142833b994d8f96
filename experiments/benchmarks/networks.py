"""The benchmarks' network markets."""

import numpy as np

import jaxmarket as jm

from . import markets


def named(name: str) -> jm.FisherMarket:
    """One of SNDlib's, in lower case; or a road network."""
    if name.islower():
        return jm.io.read_sndlib(name).market
    return jm.io.read_tntp(markets.data("networks", f"{name}_net.tntp")).market


def all_pairs(every: int = 1) -> jm.FisherMarket:
    """100 random points, each linked both ways to its ten nearest; with a trader for one in `every` ordered pair."""
    points, linked = markets.uniform(100, 2), np.zeros((100, 100), bool)
    linked[np.arange(100)[:, None], np.linalg.norm(points[:, None] - points, axis=2).argsort(axis=1)[:, 1:11]] = True
    (tails, heads), (sources, sinks) = np.nonzero(linked | linked.T), np.array(np.nonzero(1 - np.eye(100)))[:, ::every]
    flow = jm.Flow(jm.Network(tails, heads), sources, sinks)
    return jm.FisherMarket(flow, 0.3 * 10 ** markets.uniform(sources.size), 0.5 * 10 ** markets.uniform(tails.size))


def steiner_trees() -> jm.FisherMarket:
    """Twenty traders on germany50, each joining four nodes."""
    network, rng = jm.io.read_sndlib("germany50").market.utility.network, np.random.default_rng(0)
    return jm.FisherMarket(jm.SteinerTree(network, [rng.choice(50, 4, replace=False).tolist() for _ in range(20)]))
