import numpy as np
import pytest

from orchestrator.solver import ALGORITHMS, Instance, InstanceError, grmaw
from orchestrator.solver.dcmaw import divide


def random_instance(seed, nodes=12, topics=6):
    chance = np.random.default_rng(seed)
    weights = chance.integers(1, 30, (nodes, nodes))
    return Instance.of(chance.random((nodes, topics)) < 0.5, weights + weights.T)


def components(members, edges):
    label = {node: node for node in members}
    for u, v in edges:
        if u in label and v in label:
            label = {node: label[u] if each == label[v] else each for node, each in label.items()}
    return len(set(label.values()))


def excess(instance, edges):
    return sum(max(0, components(np.flatnonzero(column), edges) - 1) for column in instance.interest.T)


@pytest.mark.parametrize("name", ALGORITHMS)
@pytest.mark.parametrize("size", [0, 1, 2, 12, 250])
def test_every_topic_is_connected(name, size):
    instance = random_instance(size, size)
    assert excess(instance, ALGORITHMS[name](instance).tolist()) == 0


@pytest.mark.parametrize("seed", range(5))
def test_grmaw_is_the_textbook_greedy(seed):
    instance, edges = random_instance(seed, 9), []
    while before := excess(instance, edges):
        gains = {(u, v): before - excess(instance, [*edges, (u, v)]) for u in range(9) for v in range(u + 1, 9)}
        edges.append(min((instance.weights[edge] / gain, edge) for edge, gain in gains.items() if gain)[1])
    assert sorted(edges) == list(map(tuple, grmaw(instance).tolist()))


def test_kmeans_finds_the_clusters():
    cluster = np.arange(30) % 3
    instance = Instance.of(np.ones((30, 1)), np.where(cluster[:, None] == cluster, 1, 50))
    assert len(set(zip(cluster, divide(instance, 3), strict=True))) == 3


@pytest.mark.parametrize("weights", [[[0, 1], [2, 0]], [[0, -1], [-1, 0]], [[0, np.nan], [np.nan, 0]], [[1]], [1, 2]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(InstanceError):
        Instance.of([[1], [1]], weights)
