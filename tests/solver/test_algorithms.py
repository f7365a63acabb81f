import tracemalloc
from itertools import product

import joblib
import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from orchestrator.experiments.workloads import clusters
from orchestrator.solver import (
    ALGORITHMS,
    HEURISTICS,
    Instance,
    InstanceError,
    Meter,
    dcmaw,
    exact,
    grmaw,
    kernels,
    lower_bound,
    matrices,
    pdmaw,
    pdrdmaw,
    polish,
    solve,
)
from orchestrator.solver.dcmaw import divide
from tests.solver import naive
from tests.support.reference import reference_files


def random_instance(seed, nodes=10, topics=8, *, tied=False):
    chance = np.random.default_rng(seed)
    weights = chance.integers(1, 4, (nodes, nodes)) if tied else chance.random((nodes, nodes)) + 0.01
    return Instance.of(chance.random((nodes, topics)) < 0.5, weights + weights.T)


def is_connected(instance, edges):
    graph = csr_array((np.ones(len(edges)), edges.T.astype(np.int32)), (instance.size, instance.size))
    members = (np.flatnonzero(column) for column in instance.interest.T if column.any())
    return all(connected_components(graph[member][:, member], directed=False)[0] == 1 for member in members)


@pytest.fixture(params=["interpreted", "compiled"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(kernels, "INTERPRETED_STEPS", np.inf if request.param == "interpreted" else -1)
    monkeypatch.setattr(kernels, "_LOADED", {} if request.param == "interpreted" else kernels._LOADED)
    monkeypatch.setattr(matrices, "MOST_NODES", np.inf if request.param == "interpreted" else 0)


INSTANCES = {
    "no nodes": Instance.of(np.zeros((0, 3)), np.zeros((0, 0))),
    "no topics": Instance.of(np.zeros((3, 0)), np.ones((3, 3))),
    "one node": Instance.of([[1, 1]], [[0]]),
    "nothing shared": Instance.of(np.eye(3), np.ones((3, 3))),
    "all tied": Instance.of(np.ones((6, 3)), np.ones((6, 6))),
    "sites, one unused": Instance.of(np.ones((4, 2)), [[1, np.nan, 5], [0, 0, 0], [5, -1, 0]], [0, 0, 0, 2]),
    "tiny and huge weights": Instance.of(np.ones((3, 1)), [[0, 1e-60, 1e60], [1e-60, 0, 1e59], [1e60, 1e59, 0]]),
    "random": random_instance(1),
    "hundreds of topics": random_instance(2, 5, 600),
}


@pytest.mark.parametrize("name", INSTANCES)
@pytest.mark.parametrize(("algorithm", "steps"), [*product(ALGORITHMS, [0]), *product(HEURISTICS, [2000])])
def test_every_topic_is_connected_by_distinct_edges_that_weigh_no_less_than_the_bound(algorithm, name, steps):
    instance = INSTANCES[name]
    solution = solve(instance, algorithm, polish_steps=steps)
    assert is_connected(instance, solution.edges)
    assert solution.edges.tolist() == [[u, v] for u, v in sorted(set(map(tuple, solution.edges.tolist()))) if u < v]
    assert 0 <= solution.lower_bound <= solution.weight == instance.weight_of(solution.edges)
    assert solution.gap >= 0


@pytest.mark.parametrize("algorithm", HEURISTICS)
def test_a_larger_instance_is_connected_and_its_progress_is_shown(algorithm):
    instance, meter = random_instance(0, 300, 70), Meter()
    assert is_connected(instance, HEURISTICS[algorithm](instance, meter))
    assert meter.fraction > 0


@pytest.mark.parametrize("algorithm", ["grmaw", "gm", "trmaw", "pdmaw", "pdrdmaw"])
@pytest.mark.usefixtures("either_way")
def test_an_algorithm_does_what_its_definition_says(algorithm):
    for seed in range(12):
        instance = random_instance(seed, tied=algorithm in ("grmaw", "gm") and seed % 2)
        assert set(map(tuple, HEURISTICS[algorithm](instance, None).tolist())) == set(
            getattr(naive, algorithm)(instance)
        )


@pytest.mark.usefixtures("either_way")
def test_grmaw_does_so_with_more_topics_than_fit_one_group_of_bits():
    instance = random_instance(0, 7, 300)
    assert set(map(tuple, grmaw(instance).tolist())) == set(naive.grmaw(instance))


@pytest.mark.parametrize("sites", [1, 7, 300])
def test_grmaws_kernel_breaks_ties_as_the_matrices_do_whatever_the_order_of_the_sites(sites):
    chance = np.random.default_rng(sites)
    weights = chance.integers(1, 6, (sites, sites))
    instance = Instance.of(chance.random((300, 20)) < 0.2, weights + weights.T, chance.integers(0, sites, 300))
    assert grmaw(instance).tolist() == sorted(map(list, matrices.greedy_edges(instance, np.arange(300), Meter())))


@pytest.mark.parametrize("seed", range(8))
def test_dcmaw_does_what_its_definition_says(seed):
    instance, part = random_instance(seed, 12), np.arange(12) % 3
    assert set(map(tuple, dcmaw(instance, part=part).tolist())) == set(naive.dcmaw(instance, part))


def test_extra_representatives_join_the_parts_by_fewer_edges():
    instance = clusters(600, np.random.default_rng(0))
    plain, wider = dcmaw(instance), dcmaw(instance, extra=120)
    assert is_connected(instance, wider)
    assert (instance.weights_of(wider) > 1).sum() < (instance.weights_of(plain) > 1).sum()


@pytest.mark.parametrize("seed", range(6))
def test_exact_finds_and_proves_the_optimum_and_the_bound_lies_below_it(seed):
    instance = random_instance(seed, 5, 6)
    solution, least = exact(instance), naive.lightest(instance)
    assert (solution.weight, solution.optimal) == (pytest.approx(least), True)
    assert naive.primal_dual(instance)[1] - 1e-9 <= lower_bound(instance) <= least + 1e-9
    assert matrices.primal_dual_bound(instance) == pytest.approx(naive.primal_dual(instance)[1])


def test_exact_out_of_time_gives_an_overlay_and_says_that_it_is_not_proven():
    instance = random_instance(0, 30, 60)
    solution = exact(instance, seconds=0.05)
    assert (is_connected(instance, solution.edges), solution.optimal) == (True, False)


def test_reverse_delete_turns_pdmaws_complete_graph_into_a_star():
    n = 6
    topics = [(p, q) for p in range(1, n + 1) for q in range(1, n + 1)]
    weights = np.ones((n + 1, n + 1))
    weights[0, :] = weights[:, 0] = (2 * n - 1) / 2 + 0.01
    instance = Instance.of([[node == 0 or node in topic for topic in topics] for node in range(n + 1)], weights)
    assert len(pdmaw(instance)) == n * (n + 1) // 2
    assert pdrdmaw(instance).tolist() == [[0, node] for node in range(1, n + 1)]


@pytest.mark.parametrize("algorithm", HEURISTICS)
def test_polish_lightens_any_result_and_is_repeatable(algorithm):
    instance = random_instance(3, 60, 40)
    edges = HEURISTICS[algorithm](instance, None)
    polished = polish(instance, edges, 2_000_000)
    assert is_connected(instance, polished)
    assert instance.weight_of(polished) < min(instance.weight_of(edges), instance.weight_of(grmaw(instance)))
    assert polished.tolist() == polish(instance, edges, 2_000_000).tolist()


def test_kmeans_finds_the_clusters():
    cluster = np.arange(30) % 3
    instance = Instance.of(np.ones((30, 1)), np.where(cluster[:, None] == cluster, 1, 50))
    assert len(set(zip(cluster, divide(instance, 3), strict=True))) == 3


def test_dcmaw_never_spreads_site_weights_over_all_pairs():
    instance = clusters(4000, np.random.default_rng(0))
    dcmaw(instance)
    tracemalloc.start()
    edges = dcmaw(instance)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert is_connected(instance, edges)
    assert peak < instance.size**2


def test_a_dask_cluster_gives_the_same_overlay():
    from distributed import Client, LocalCluster, get_task_stream

    instance = clusters(600, np.random.default_rng(0))
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(**options) as cluster,
        Client(cluster),
        get_task_stream() as tasks,
        joblib.parallel_config("dask"),
    ):
        remote = dcmaw(instance)
    assert tasks.data
    assert remote.tolist() == dcmaw(instance).tolist()


@pytest.mark.parametrize("algorithm", [name for name in ALGORITHMS if name != "dcmaw"])
def test_an_instance_that_is_too_large_is_refused_naming_an_algorithm_that_fits(algorithm):
    with pytest.raises(InstanceError, match="use dcmaw"):
        solve(Instance.of(np.ones((30_000, 1)), np.ones((300, 300)), np.arange(30_000) % 300), algorithm)


@pytest.mark.parametrize(
    "arrays",
    [
        *(
            ([[1], [1]], weights)
            for weights in ([[0, 1], [2, 0]], [[0, -1], [-1, 0]], [[0, np.nan], [np.nan, 0]], [[1]], [1, 2])
        ),
        ([[2], [1]], [[0, 1], [1, 0]]),
        ([1, 1], [[0, 1], [1, 0]]),
        *(([[1], [1]], [[1]], site) for site in ([0, 1], [0], [0.0, 0.0], [0, -1])),
        ([[1], [1]], [[0]], [0, 0]),
    ],
)
def test_invalid_arrays_are_refused(arrays):
    with pytest.raises(InstanceError):
        Instance.of(*arrays)


def test_reference_values_where_the_instances_are_at_hand():
    expected = {"aws198-unif": 218.7, "king128-zipf": 285.4, "planetlab490-unif": 169.5, "clusters1000-unif": 7.35}
    if not (paths := {path.stem: path for path in reference_files("instances/*.npz")}):
        pytest.skip("BRIDGEWRIGHT_REFERENCE names no directory with instances")
    for name, degree in expected.items():
        instance = Instance.of(**np.load(paths[name]))
        assert 2 * instance.weight_of(grmaw(instance)) / instance.size == pytest.approx(degree, rel=0.015)
    solution = exact(Instance.of(**np.load(paths["aws12-unif"])))
    assert (round(2 * solution.weight / 12, 3), solution.optimal) == (528.733, True)
