"""How good the routes are, by the paths that messages take through the generated files.

python -m benchmarks.routes LATENCY_TABLE [--seeds 3]

Each fleet lies in regions drawn from the table. Each broker wants 8 of 40 topics, and may publish on any.
"""

import argparse
import random
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from orchestrator.fleet.model import Fleet
from orchestrator.fleet.weights.latency import read_matrix
from orchestrator.planning.amending import Planned, amend
from orchestrator.planning.plan import Plan, make_plan
from orchestrator.planning.view import Tidying, View
from tests.support.fleets import fleet_of, simulator_of

SHAPES = (4, 3), (6, 5), (9, 5)  # data centers, and brokers in each
TOPICS, WANTED = [f"t/{number}" for number in range(40)], 8
Wants = dict[str, frozenset[str]]


class Paths(NamedTuple):
    leaving: int  # paths between two brokers of one data center that leave it
    copies: float  # between data centers, over the least
    length: float  # over the direct links


def measure(fleet: Fleet, plan: Plan, wants: Wants, topics: list[str] = TOPICS) -> Paths:
    center = {name: broker.datacenter for name, broker in fleet.brokers.items()}
    leaving = copies = least = 0
    length = direct = 0.0
    for topic in topics:
        simulator = simulator_of(fleet, [connection for connection in plan.connections if topic in connection.filters])
        subscribers = [name for name in wants if topic in wants[name]]
        for source in center:
            paths = simulator.paths(source, topic)
            copies += sum(center[path[-1]] != center[path[-2]] for path in paths.values() if path[1:])
            least += len({center[name] for name in subscribers} - {center[source]})
            for path in (paths[name] for name in subscribers if name != source):
                leaving += center[source] == center[path[-1]] and len({center[name] for name in path}) > 1
                length += sum(map(fleet.weights.of, path, path[1:]))
                direct += fleet.weights.of(source, path[-1])
    return Paths(leaving, copies / least, length / direct)


def draw(table: list[list[float]], centers: int, brokers: int, chance: random.Random) -> tuple[Fleet, Wants]:
    places = chance.sample(range(len(table)), centers)
    latency = {f"dc{one}": {f"dc{other}": table[one][other] for other in places if other != one} for one in places}
    entries = {f"dc{place}-{number}": {"datacenter": f"dc{place}"} for place in places for number in range(brokers)}
    return fleet_of(entries, latency=latency), {name: frozenset(chance.sample(TOPICS, WANTED)) for name in entries}


def grow(fleet: Fleet, wants: Wants, chance: random.Random) -> tuple[Plan, int]:
    """One subscription at a time. Also gives the paths that left their data center at any step."""
    steps = [(name, topic) for name in wants for topic in sorted(wants[name])]
    last, so_far, leaving = Planned(fleet, View(), make_plan(fleet, View())), dict.fromkeys(wants, frozenset[str]()), 0
    for name, topic in chance.sample(steps, len(steps)):
        so_far = so_far | {name: so_far[name] | {topic}}
        view = View(so_far, live=tuple(last.plan.connections))
        last = Planned(fleet, view, amend(last, fleet, view) or make_plan(fleet, view))
        leaving += measure(fleet, last.plan, so_far, [topic]).leaving
    return last.plan, leaving


def hops(plan: Plan) -> set[tuple[str, str, str]]:
    return {
        (topic, end, connection.other_end(end))
        for connection in plan.connections
        for end in connection.ends
        for topic in connection.leaving(end)
    }


def row(fleet: Fleet, wants: Wants, chance: random.Random) -> list[float]:
    fresh = make_plan(fleet, View(wants))
    grown, leaving = grow(fleet, wants, chance)
    tidied = make_plan(fleet, View(wants, live=tuple(grown.connections), tidying=Tidying(fleet.tidy.margin)))
    new, old, weight = (
        measure(fleet, fresh, wants),
        measure(fleet, tidied, wants),
        fresh.figures.average_weighted_degree,
    )
    dropped = hops(grown) - hops(tidied)
    return [
        new.leaving + leaving + old.leaving,
        new.copies,
        new.length,
        weight,
        grown.figures.average_weighted_degree / weight,
        tidied.figures.average_weighted_degree / weight,
        len({topic for topic, _, _ in dropped}) / len(TOPICS),
        len(dropped) / len(hops(grown)),
        old.copies,
        old.length,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    table = read_matrix(options.table)
    columns = {
        "Paths that leave their data center, at any step": "{:.0f}",
        "Copies between data centers, over the least": "{:.3f}",
        "Mean path, over the direct link": "{:.2f}",
        "Weighted degree": "{:.0f}",
        "Grown one subscription at a time: its weight over a fresh one's": "{:.2f}",
        "After tidying": "{:.2f}",
        "Channels that tidying touched": "{:.0%}",
        "Hops that it replaced": "{:.0%}",
        "Copies then": "{:.3f}",
        "Mean path then": "{:.2f}",
    }
    results = []
    for centers, brokers in SHAPES:
        chances = map(random.Random, range(options.seeds))
        results.append([row(*draw(table, centers, brokers, chance), chance) for chance in chances])
    print("| Mean (worst) |", " | ".join(f"{centers} x {brokers}" for centers, brokers in SHAPES), "|")
    for index, (title, form) in enumerate(columns.items()):
        values = ([figures[index] for figures in rows] for rows in results)
        print(f"| {title} |", " | ".join(f"{form} ({form})".format(fmean(v), max(v)) for v in values), "|")


if __name__ == "__main__":
    main()
