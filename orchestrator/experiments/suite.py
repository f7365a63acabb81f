"""What each experiment varies, what it measures, and the figure that it is compared by."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from statistics import fmean

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from orchestrator.experiments.workloads import POPULARITIES, Popularity, clusters, interest, on_table
from orchestrator.solver import HEURISTICS, Edges, Instance
from orchestrator.solver.preparation import prepare

Table = NDArray[np.float64] | None
_DIAMETER_SAMPLE = 10  # topics
_DIAMETER_SOURCES = 50  # in a larger topic the diameter is that seen from so many members


@dataclass(frozen=True)
class Row:
    popularity: str
    value: int
    algorithm: str
    weighted_degree: float
    degree: float
    weighted_diameter: float
    hop_diameter: float
    seconds: float


class Rows(list[Row]):
    def pairs(self, measure: str, one: str, other: str, popularity: str | None = None) -> list[tuple[float, float]]:
        found: dict[tuple[str, int], dict[str, float]] = defaultdict(dict)
        for row in self:
            if popularity in (None, row.popularity):
                found[row.popularity, row.value][row.algorithm] = getattr(row, measure)
        return [(figures[one], figures[other]) for figures in found.values()]

    def ratio(self, measure: str, one: str, other: str, popularity: str | None = None) -> float:
        return fmean(a / b for a, b in self.pairs(measure, one, other, popularity))

    def difference(self, measure: str, one: str, other: str, popularity: str | None = None) -> float:
        return fmean(a - b for a, b in self.pairs(measure, one, other, popularity))

    def trend(self, *algorithms: str) -> str:
        def ends(name: str) -> str:
            values = sorted({row.value for row in self})
            means = [fmean(r.weighted_degree for r in self if (r.algorithm, r.value) == (name, v)) for v in values]
            return f"{name} {means[0]:.1f} to {means[-1]:.1f}"

        return ", ".join(map(ends, algorithms))


@dataclass(frozen=True)
class Experiment:
    name: str
    varies: str
    quick: Sequence[int]
    full: Sequence[int]
    algorithms: Sequence[str]
    make: Callable[[int, Popularity, Table, np.random.Generator], Instance]
    plotted: Sequence[str]
    findings: Callable[[Rows], list[tuple[str, str, str]]]  # what, published, ours

    def run(self, *, full: bool, table: Table) -> Iterator[Row]:
        for (number, popularity), value in product(enumerate(POPULARITIES), self.full if full else self.quick):
            instance = self.make(value, popularity, table, np.random.default_rng([number, value]))
            for algorithm in self.algorithms:
                prepare(instance, algorithm, polishing=False)
                began = time.perf_counter()
                edges = HEURISTICS[algorithm](instance, None)
                seconds = time.perf_counter() - began
                degrees = 2 * instance.weight_of(edges) / instance.size, 2 * len(edges) / instance.size
                yield Row(popularity, value, algorithm, *degrees, *diameters(instance, edges), seconds)


def diameters(instance: Instance, edges: Edges) -> tuple[float, float]:
    """The mean, by weight and by hops, over topics spread evenly from the most to the least popular."""
    graph = csr_array((instance.weights_of(edges), edges.T.astype(np.int32)), (instance.size, instance.size))
    topics = np.flatnonzero(instance.interest.sum(axis=0) > 1)
    found = []
    for topic in topics[:: max(1, len(topics) // _DIAMETER_SAMPLE)]:
        members = np.flatnonzero(instance.interest[:, topic])
        among, sources = graph[members][:, members], np.arange(0, len(members), len(members) // _DIAMETER_SOURCES + 1)
        found.append([shortest_path(among, directed=False, unweighted=u, indices=sources).max() for u in (False, True)])
    return fmean(weight for weight, _ in found), fmean(hops for _, hops in found)


def _by_nodes(nodes: int, popularity: Popularity, table: Table, chance: np.random.Generator) -> Instance:
    return on_table(interest(nodes, 200, chance, popularity), table, chance)


_HUNDREDS, _WEIGHT = range(100, 1001, 100), "weighted_degree"
EXPERIMENTS = (
    Experiment(
        "nodes",
        "nodes",
        (100, 200, 300),
        _HUNDREDS,
        ("trmaw", "grmaw", "pdmaw"),
        _by_nodes,
        [_WEIGHT],
        lambda rows: [
            ("TrMAW's weighted degree over GrMAW's", "7.28", f"{rows.ratio(_WEIGHT, 'trmaw', 'grmaw'):.2f}"),
            ("PdMAW's less GrMAW's", "3.35", f"{rows.difference(_WEIGHT, 'pdmaw', 'grmaw'):.2f}"),
            ("With more nodes", "TrMAW rises, the others fall", rows.trend("trmaw", "grmaw", "pdmaw")),
        ],
    ),
    Experiment(
        "topics",
        "topics",
        (100, 300),
        _HUNDREDS,
        ("trmaw", "grmaw", "pdmaw"),
        lambda topics, popularity, table, chance: on_table(interest(800, topics, chance, popularity), table, chance),
        [_WEIGHT],
        lambda rows: [("With more topics", "all rise", rows.trend("trmaw", "grmaw", "pdmaw"))],
    ),
    Experiment(
        "subscriptions",
        "mean subscriptions a node",
        (50, 150),
        range(50, 151, 10),
        ("trmaw", "grmaw", "pdmaw"),
        lambda mean, popularity, table, chance: on_table(interest(800, 200, chance, popularity, mean), table, chance),
        [_WEIGHT],
        lambda rows: [("With more subscriptions", "GrMAW and PdMAW fall", rows.trend("grmaw", "pdmaw"))],
    ),
    Experiment(
        "time",
        "nodes",
        (100, 200, 300),
        _HUNDREDS,
        ("grmaw", "pdmaw", "pdrdmaw"),
        _by_nodes,
        ["seconds", _WEIGHT],
        lambda rows: [
            ("GrMAW's time over PdMAW's", "0.03 to 0.28", f"{rows.ratio('seconds', 'grmaw', 'pdmaw'):.2f}"),
            ("PdrdMAW's time over PdMAW's", "50", f"{rows.ratio('seconds', 'pdrdmaw', 'pdmaw'):.1f}"),
            ("PdMAW's less PdrdMAW's, Zipf", "5.10", f"{rows.difference(_WEIGHT, 'pdmaw', 'pdrdmaw', 'zipf'):.2f}"),
        ],
    ),
    Experiment(
        "weights",
        "nodes",
        (100, 200, 300),
        _HUNDREDS,
        ("grmaw", "gm"),
        _by_nodes,
        [_WEIGHT, "degree", "weighted_diameter", "hop_diameter"],
        lambda rows: [
            ("GrMAW's weighted degree over GM's", "0.4", f"{rows.ratio(_WEIGHT, 'grmaw', 'gm'):.2f}"),
            ("Weighted diameter, likewise", "much lower", f"{rows.ratio('weighted_diameter', 'grmaw', 'gm'):.2f}"),
            ("GrMAW's degree less GM's", "about 4", f"{rows.difference('degree', 'grmaw', 'gm'):.1f}"),
            ("Hops, likewise", "2.7", f"{rows.difference('hop_diameter', 'grmaw', 'gm'):.1f}"),
        ],
    ),
    Experiment(
        "datacenters",
        "nodes",
        (500, 1000),
        range(1000, 10_001, 1000),
        ("grmaw", "dcmaw"),
        lambda nodes, popularity, table, chance: clusters(nodes, chance, popularity),
        [_WEIGHT, "weighted_diameter", "hop_diameter", "seconds"],
        lambda rows: [
            ("DcMAW's weighted degree less GrMAW's", "0.88", f"{rows.difference(_WEIGHT, 'dcmaw', 'grmaw'):.2f}"),
            (
                "DcMAW's weighted diameter over GrMAW's",
                "lower",
                f"{rows.ratio('weighted_diameter', 'dcmaw', 'grmaw'):.2f}",
            ),
            ("DcMAW's time over GrMAW's", "0.057", f"{rows.ratio('seconds', 'dcmaw', 'grmaw'):.3f}"),
        ],
    ),
)
