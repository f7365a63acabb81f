"""Generated interest and weights."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from orchestrator.solver import Instance

Popularity = Literal["uniform", "zipf", "exponential"]
POPULARITIES: tuple[Popularity, ...] = ("uniform", "zipf", "exponential")
_ZIPF_EXPONENT = 2
_POPULAR_TENTH = 0.55  # of all interest, under exponential popularity
_CLUSTER_NODES = 100


def interest(
    nodes: int, topics: int, chance: np.random.Generator, popularity: Popularity = "uniform", mean: int = 60
) -> NDArray[np.bool_]:
    """Each node wants between `mean` - 40 and `mean` + 40 topics, drawn by popularity without replacement."""
    rank = np.arange(1, topics + 1)
    log_odds = {
        "uniform": np.zeros(topics),
        "zipf": -_ZIPF_EXPONENT * np.log(rank),
        "exponential": np.log(1 - _POPULAR_TENTH) * 10 * rank / topics,
    }[popularity]
    # The largest k of log odds plus Gumbel noise are such a draw.
    places = np.argsort(np.argsort(-(log_odds + chance.gumbel(size=(nodes, topics))), axis=1), axis=1)
    wanted: NDArray[np.bool_] = places < chance.integers(mean - 40, mean + 41, nodes)[:, None]
    return wanted


def internet_like(nodes: int, chance: np.random.Generator) -> NDArray[np.float64]:
    """Round trips between hosts that gather in a few regions, each behind an access link, with uneven routes."""
    regions = chance.random((6, 2)) * [300, 120]
    places = regions[chance.choice(6, nodes, p=[0.35, 0.25, 0.15, 0.1, 0.1, 0.05])] + chance.normal(0, 15, (nodes, 2))
    access = chance.lognormal(1.2, 0.8, nodes)
    detour = np.triu(chance.lognormal(0.2, 0.2, (nodes, nodes)), 1)
    weights: NDArray[np.float64] = np.linalg.norm(places[:, None] - places, axis=2) * (detour + detour.T)
    return weights + access[:, None] + access


def on_table(wants: NDArray[np.bool_], table: NDArray[np.float64] | None, chance: np.random.Generator) -> Instance:
    """Nodes take the table's sites in random order, and share them if there are too few. Weights have a mean of 1."""
    nodes = len(wants)
    table = internet_like(nodes, chance) if table is None else table
    site = np.resize(chance.permutation(len(table)), nodes)
    weights = table[np.ix_(site, site)]
    return Instance.of(wants, table / weights[~np.eye(nodes, dtype=np.bool_)].mean(), site)


def clusters(nodes: int, chance: np.random.Generator, popularity: Popularity = "uniform") -> Instance:
    """Data centers of 100 nodes: a link weighs 1 inside one and 10 across."""
    site = np.arange(nodes) // _CLUSTER_NODES
    return Instance.of(interest(nodes, 200, chance, popularity), 10 - 9 * np.eye(site[-1] + 1), site)
