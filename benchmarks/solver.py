"""The solver's speed, as ratios to textbook NumPy GrMAW measured in the same run, and the weight of its results.

python -m benchmarks.solver DIRECTORY [--only speed,weight,polish,plan,first]

DIRECTORY holds the reference instances. Each run is a process of its own, so that its memory can be measured.
"""

import argparse
import contextlib
import io
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import yaml

from orchestrator.cli.operating.plan import plan as plan_command
from orchestrator.cli.output import Format
from orchestrator.experiments.workloads import clusters, interest
from orchestrator.fleet.load import load_fleet
from orchestrator.planning.amending import Planned, amend
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View

GRMAW_REFERENCE = {
    "aws12-unif": 580.6,
    "aws198-unif": 218.7,
    "king128-zipf": 285.4,
    "planetlab490-unif": 169.5,
    "planetlab490-expo": 215.2,
    "planetlab490-facebook": 235.8,
    "clusters1000-unif": 7.35,
    "clusters10000-unif": 7.26,
}


def textbook_seconds(path: Path) -> float:
    arrays = np.load(path)
    wants, site = arrays["interest"], arrays["site"]
    began = time.perf_counter()
    lightness = 1 / arrays["weights"][np.ix_(site, site)]
    counts = (wants.astype(np.float32) @ wants.T.astype(np.float32)).astype(np.int16)
    np.fill_diagonal(counts, 0)
    component = np.where(wants.T, np.arange(len(wants)), -1)
    while counts[(best := np.unravel_index((counts * lightness).argmax(), counts.shape))]:
        u, v = best
        for topic in np.flatnonzero(wants[u] & wants[v] & (component[:, u] != component[:, v])):
            one, other = (np.flatnonzero(component[topic] == component[topic, end]) for end in (u, v))
            counts[np.ix_(one, other)] -= 1
            counts[np.ix_(other, one)] -= 1
            component[topic, other] = component[topic, u]
    return time.perf_counter() - began


def run(*arguments: object) -> dict[str, Any]:
    with tempfile.TemporaryFile() as output:
        began = time.perf_counter()
        command = [sys.executable, "-m", "orchestrator", *map(str, arguments), "--format", "json"]
        process = subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL)
        usage = os.wait4(process.pid, 0)[2]
        output.seek(0)
        return {"wall": time.perf_counter() - began, "gigabytes": usage.ru_maxrss / 2**20} | json.load(output)


def solve(path: Path, algorithm: str, *more: object, times: int = 1) -> dict[str, Any]:
    return min((run("solve", path, "--algorithm", algorithm, *more) for _ in range(times)), key=lambda r: r["seconds"])


def speed(directory: Path, scratch: Path, b: float) -> None:
    small, large, huge = directory / "clusters1000-unif.npz", directory / "clusters10000-unif.npz", scratch / "huge.npz"
    instance = clusters(100_000, np.random.default_rng(0))
    np.savez(huge, interest=instance.interest, weights=instance.weights, site=instance.site)
    greedy = solve(small, "grmaw", times=3)["seconds"]
    print(f"GrMAW, 1,000 nodes: B/{b / greedy:.0f}")
    for name in ("pdmaw", "pdrdmaw"):
        print(f"{name}, 1,000 nodes: {solve(small, name, times=3)['seconds'] / greedy:.1f} times GrMAW")
    for label, path, name, seconds in (
        ("10,000 nodes", large, "grmaw", 0),
        ("10,000 nodes", large, "dcmaw", 0),
        ("10,000 nodes, with polish", large, "dcmaw", b / 20),
        ("100,000 nodes", huge, "dcmaw", 0),
    ):
        result = solve(path, name, "--polish", seconds)
        print(
            f"{name}, {label}: {result['seconds'] / b:.3f} B, {result['gigabytes']:.2f} GB, "
            f"average weighted degree {result['average_weighted_degree']:.3f}"
        )


def weight(directory: Path, scratch: Path, b: float) -> None:
    for name, reference in GRMAW_REFERENCE.items():
        found = solve(directory / f"{name}.npz", "grmaw")["average_weighted_degree"]
        print(f"GrMAW on {name}: {found:.2f}, {found / reference - 1:+.2%} from the reference")
    result = solve(directory / "aws12-unif.npz", "exact")
    print(f"exact on aws12-unif: {result['average_weighted_degree']:.3f}, proven: {result['optimal']}")


def polish(directory: Path, scratch: Path, b: float) -> None:
    gains = []
    for name in list(GRMAW_REFERENCE)[:6]:
        plain, polished = (solve(directory / f"{name}.npz", "grmaw", "--polish", seconds) for seconds in (0, 5))
        gains.append(1 - polished["weight"] / plain["weight"])
        print(f"--polish 5 on {name}: {polished['average_weighted_degree']:.3f}, {gains[-1]:.1%} lighter than GrMAW")
    print(f"--polish 5 on average: {np.mean(gains):.1%} lighter")


def write_fleet(path: Path, size: int, topics: int) -> None:
    chance = np.random.default_rng(0)
    places = chance.random((10, 2)) * 200
    latency = {
        f"dc{i}": {f"dc{j}": 2 + round(float(np.hypot(*places[i] - places[j]))) for j in range(i)} for i in range(1, 10)
    }
    brokers = {
        f"b{number}": {
            "datacenter": f"dc{number % 10}",
            "address": f"b{number}.example",
            "subscribes": [f"area/{topic // 50}/topic/{topic}/#" for topic in np.flatnonzero(row)],
        }
        for number, row in enumerate(interest(size, topics, chance))
    }
    path.write_text(yaml.dump({"latency": latency, "brokers": brokers}, Dumper=yaml.CSafeDumper))


def first(directory: Path, scratch: Path, b: float) -> None:
    """With an empty cache of compiled code, as after an install."""
    write_fleet(scratch / "hundred.yaml", 100, 200)
    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(scratch / "compiled")):
        times = [run("plan", scratch / "hundred.yaml", "--offline")["wall"] for _ in range(2)]
    print(f"The first plan of 100 brokers: {times[0]:.1f} s, {times[0] / times[1]:.2f} times the next")


def plan(directory: Path, scratch: Path, b: float) -> None:
    write_fleet(scratch / "fleet.yaml", 1000, 1000)
    result = min(
        (run("plan", scratch / "fleet.yaml", "--offline", "--out", scratch / "out") for _ in range(2)),
        key=lambda r: r["wall"],
    )
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as warm:
        seconds = min(warm.map(_seconds_to_plan, [scratch] * 3))
        amending = warm.submit(_seconds_to_amend, scratch).result()
    lines = [path.read_text().count("\ntopic ") for path in (scratch / "out").iterdir()]
    print(
        f"A whole plan, 1,000 brokers x 1,000 filters: {seconds / b:.2f} B, "
        f"{result['wall'] / b:.2f} B with start-up, "
        f"{result['gigabytes']:.2f} GB, {len(result['channels'])} channels, "
        f"{sum(lines):,} topic lines, at most {max(lines)}"
    )
    for kind, seconds in amending.items():
        print(f"One more subscription, {kind}: B/{b / seconds:.0f}")


def _seconds_to_amend(scratch: Path) -> dict[str, float]:
    """The median of five, each on another broker."""
    fleet = load_fleet(scratch / "fleet.yaml")
    earlier, times = Planned(fleet, View(), make_plan(fleet, View())), defaultdict(list)
    for number in range(5):
        for kind, wanted in (("to a topic of others", f"area/0/topic/{number}/#"), ("to a new topic", f"new/{number}")):
            name = next(name for name in list(fleet.brokers)[number:] if wanted not in fleet.brokers[name].subscribes)
            learned = {**earlier.view.learned, name: earlier.view.learned.get(name, frozenset()) | {wanted}}
            view = View(learned, live=tuple(earlier.plan.connections))
            len(set(view.live))  # a running daemon has long since worked out their names
            began = time.perf_counter()
            amended = amend(earlier, fleet, view)
            times[kind].append(time.perf_counter() - began)
            assert amended
            earlier = Planned(fleet, view, amended)
    return {kind: float(np.median(samples)) for kind, samples in times.items()}


def _seconds_to_plan(scratch: Path) -> float:
    """The command's whole work. After the first call in a process, its libraries are loaded."""
    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        out = scratch / "out"
        plan_command(scratch / "fleet.yaml", offline=True, out=out, html=None, algorithm=None, output=Format.TEXT)
    return time.perf_counter() - began


def main() -> None:
    parts = {part.__name__: part for part in (speed, weight, polish, plan, first)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path)
    parser.add_argument("--only", default=",".join(parts))
    options = parser.parse_args()
    b = textbook_seconds(options.directory / "clusters1000-unif.npz")
    print(f"B is {b:.1f} s", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.only.split(","):
            parts[name](options.directory, Path(scratch), b)


if __name__ == "__main__":
    main()
