"""The benchmarks' network markets."""

import numpy as np
from scipy.sparse import csgraph, csr_array
from scipy.spatial import Delaunay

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


def city(junctions: int = 2200, links: int = 6095, zones: int = 200, pairs: int = 12_735) -> jm.FisherMarket:
    """Draw a road network, and trips between some of its junctions by a gravity model.

    The junctions are densest in the centre. The two-way roads are a spanning tree and other short sides of their
    Delaunay triangles, in three classes of capacity.
    """
    rng = np.random.default_rng(0)
    points = rng.normal(size=(junctions, 2))
    corners = Delaunay(points).simplices
    sides = np.unique(np.sort(np.stack([corners, np.roll(corners, 1, axis=1)], -1).reshape(-1, 2)), axis=0)
    lengths = np.linalg.norm(points[sides[:, 0]] - points[sides[:, 1]], axis=1)
    tree = csgraph.minimum_spanning_tree(csr_array((lengths, tuple(sides.T)), (junctions,) * 2)).toarray()
    ranks = np.where(tree[tuple(sides.T)] + tree.T[tuple(sides.T)] > 0, -1, rng.random(len(sides)))
    roads = sides[np.argsort(ranks)[: -(-links // 2)]]
    tails, heads = np.concatenate([roads, roads[:, ::-1]])[:links].T
    capacities = np.tile(rng.choice([900.0, 1800.0, 5400.0], len(roads), p=[0.55, 0.35, 0.1]), 2)[:links]

    centres, sizes = rng.choice(junctions, zones, replace=False), rng.lognormal(size=zones)
    apart = np.linalg.norm(points[centres, None] - points[centres], axis=2)
    trips = (sizes[:, None] * sizes * np.exp(-apart) * (apart > 0)).ravel()
    chosen = np.sort(np.argsort(-trips)[:pairs])
    flow = jm.Flow(jm.Network(tails, heads), centres[chosen // zones], centres[chosen % zones])
    return jm.FisherMarket(flow, trips[chosen], capacities)


def steiner_trees() -> jm.FisherMarket:
    """Twenty traders on germany50, each joining four nodes."""
    network, rng = jm.io.read_sndlib("germany50").market.utility.network, np.random.default_rng(0)
    return jm.FisherMarket(jm.SteinerTree(network, [rng.choice(50, 4, replace=False).tolist() for _ in range(20)]))
