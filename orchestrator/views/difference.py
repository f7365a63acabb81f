"""What a plan would change in what is live."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import asdict

from bridges.connection import Connection
from orchestrator.planning.plan import Plan
from orchestrator.views.summary import Json
from orchestrator.words import count, figure, listing, quoted

_LINES_SHOWN = 40


def difference(live: Collection[Connection], plan: Plan, orphans: int = 0) -> Json:
    """`orphans` counts the connections that run too, but whose content is not known."""
    before, after = _carried(live), _carried(plan.connections)
    # A second path's routes are in no connection, so only those of a link that starts are known to be new.
    linked = {connection.link for connection in live if connection.routed}
    for hop, filters in plan.second_paths.items():
        after[hop] |= filters
        if tuple(sorted(hop)) in linked:
            before[hop] |= filters
    links_before, links_after = ({tuple(sorted(hop)) for hop in carried} for carried in (before, after))
    running, planned = ({connection.as_configured() for connection in some} for some in (live, plan.connections))
    return {
        "connections_started": len(planned - running),
        "connections_stopped": len(running - planned) + orphans,
        "links_added": sorted(links_after - links_before),
        "links_removed": sorted(links_before - links_after),
        "filters": [
            {"from": hop[0], "to": hop[1], "added": sorted(now - then), "removed": sorted(then - now)}
            for hop in sorted(before.keys() | after.keys())
            if (then := before.get(hop, set())) != (now := after.get(hop, set()))
        ],
        "before": asdict(plan.in_use or plan.figures),
        "after": asdict(plan.figures),
    }


def is_empty(change: Json) -> bool:
    return not change["connections_started"] and not change["connections_stopped"] and not change["filters"]


def difference_text(change: Json) -> str:
    if is_empty(change):
        return "The brokers are as planned; there is nothing to change."
    started, stopped = change["connections_started"], change["connections_stopped"]
    effect = "changes only routes, and no connection starts or stops"
    if started or stopped:
        effect = f"starts {count(started, 'connection')} and stops {count(stopped, 'connection')}"
    lines = list(_changes(change))
    if len(lines) > _LINES_SHOWN:
        lines[_LINES_SHOWN:] = [f"... and {len(lines) - _LINES_SHOWN} more; --format json lists them all"]
    figures = (
        f"{label} {figure(change['before'][name])} -> {figure(change['after'][name])}"
        for label, name in (
            ("weighted degree", "average_weighted_degree"),
            ("topic diameter", "average_weighted_diameter"),
        )
    )
    return "\n  ".join([f"Against what is live, this {effect}:", *lines, "; ".join(figures)])


def _changes(change: Json) -> Iterator[str]:
    for sign, name in (("+", "links_added"), ("-", "links_removed")):
        yield from (f"{sign} link {one}/{other}" for one, other in change[name])
    for hop in change["filters"]:
        for sign, name in (("+", "added"), ("-", "removed")):
            if hop[name]:
                yield f"{sign} {hop['from']} -> {hop['to']}  {listing(map(quoted, hop[name]))}"


def _carried(connections: Iterable[Connection]) -> dict[tuple[str, str], set[str]]:
    carried: dict[tuple[str, str], set[str]] = defaultdict(set)
    for connection in connections:
        for source in connection.ends:
            if filters := connection.leaving(source):
                carried[source, connection.other_end(source)].update(filters)
    return carried
