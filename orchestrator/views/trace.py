"""Where a message goes, and why it does not go elsewhere."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise, product

from bridges.connection import Connection
from bridges.topics.filters import covers, fault, split_shared, stays_local
from orchestrator.errors import BadInputError
from orchestrator.fleet.model import Fleet
from orchestrator.planning.network import Network
from orchestrator.planning.notice import Notice
from orchestrator.planning.packing.holding_back import unmanaged_arcs
from orchestrator.planning.plan import Plan
from orchestrator.planning.view import UnmanagedBridge, View
from orchestrator.views.summary import Json
from orchestrator.words import listing, quoted

Hop = tuple[Connection | UnmanagedBridge, str]  # and the broker that it leads to


@dataclass(frozen=True)
class Scene:
    """The fleet as a message would meet it now. An offline plan has nothing down, ignored or waiting."""

    fleet: Fleet
    view: View
    plan: Plan
    connections: Collection[Connection]
    in_force: Collection[Connection] = ()  # the routed ones again, with their second paths and old routes too
    down: Collection[str] = ()  # by name, as are the next
    refused: Mapping[tuple[str, str], str] = field(default_factory=dict)  # why an ACL stops it, by its source
    blind_spots: Mapping[str, str] = field(default_factory=dict)  # why a broker's subscribers may not be known
    waiting_for: Collection[str] = ()


def trace(scene: Scene, topic: str, source: str) -> Json:
    fleet, network = scene.fleet, Network(scene.fleet, View(round_trips=scene.view.round_trips))
    _check(fleet, topic, source)
    paths = _paths(scene.connections, scene.view.unmanaged, topic, source)
    working = [connection for connection in scene.in_force if connection.name not in scene.down]
    # With the plugin a message takes every route in force, so it arrives if any of them works.
    for connections in (scene.in_force, working):
        for name, other in _paths(connections, scene.view.unmanaged, topic, source).items():
            if name not in paths or (_broken_hop(paths[name], scene) and not _broken_hop(other, scene)):
                paths[name] = other
    has_two = any(share.paths == 2 and covers(share.filter, topic) for share in fleet.share)
    subscribers = []
    for name, broker in sorted(fleet.brokers.items()):
        own = {*broker.subscribes, *scene.view.learned.get(name, ())}
        if not (matching := sorted(topic_filter for topic_filter in own if matches(topic_filter, topic))):
            continue
        hops = paths.get(name)
        path = [source, *(target for _, target in hops)] if hops is not None else None
        nodes = [network.node[step] for step in path or () if step in network.node]
        subscribers.append(
            {
                "broker": name,
                "subscriptions": matching[:10],
                "path": path,
                "second_path": _second_path(hops, working, topic, source) if has_two and hops else None,
                "latency": sum(network.weight[u][v] for u, v in pairwise(nodes)) if path else None,
                "problem": _broken_hop(hops, scene) if hops is not None else _why_not(scene, topic, source, name),
            }
        )
    known = {str(subscriber["broker"]) for subscriber in subscribers}
    return {
        "topic": topic,
        "from": source,
        "subscribers": subscribers,
        "priced": fleet.weights.free is not None,  # each `latency` is then a price per GB
        "notes": [text for name, text in sorted(scene.blind_spots.items()) if name not in known]
        + _by_hand(hop for name in sorted(known) for hop in paths.get(name, ())),
        "delivered": bool(subscribers) and not any(subscriber["problem"] for subscriber in subscribers),
    }


def _check(fleet: Fleet, topic: str, source: str) -> None:
    if source not in fleet.brokers:
        raise BadInputError(
            f"--from: {quoted(source)} is no broker of the fleet, which has {listing(sorted(fleet.brokers), 12)}"
        )
    if problem := fault(topic) or ("a topic has no wildcards" if {"+", "#"} & set(topic) else None):
        raise BadInputError(f"TOPIC: {quoted(topic)} will not do; {problem}")


def matches(subscription: str, topic: str) -> bool:
    topic_filter = split_shared(subscription)[1]
    return bool(topic_filter) and covers(topic_filter, topic)


def _paths(
    connections: Iterable[Connection], unmanaged: Iterable[UnmanagedBridge], topic: str, source: str
) -> dict[str, list[Hop]]:
    leaving: dict[str, list[Hop]] = defaultdict(list)
    for connection in connections:
        for end in connection.ends:
            if any(covers(carried, topic) for carried in connection.leaving(end)):
                leaving[end].append((connection, connection.other_end(end)))
    # A bridge with several addresses uses one at a time, so the first stands for it.
    for topic_filter, arc in unmanaged_arcs(replace(other, peers=other.peers[:1]) for other in unmanaged):
        if covers(topic_filter, topic) and isinstance(arc.bridge, UnmanagedBridge):
            leaving[arc.source].append((arc.bridge, arc.target))
    paths: dict[str, list[Hop]] = {source: []}
    queue = [source]
    for broker in queue:
        for bridge, target in leaving[broker]:
            if target not in paths:
                paths[target] = [*paths[broker], (bridge, target)]
                queue.append(target)
    return paths


def _second_path(first: list[Hop], connections: Iterable[Connection], topic: str, source: str) -> list[str] | None:
    """One that shares no link with the first."""
    taken = {bridge.link for bridge, _ in first if isinstance(bridge, Connection)}
    hops = _paths((connection for connection in connections if connection.link not in taken), (), topic, source).get(
        first[-1][1]
    )
    return [source, *(target for _, target in hops)] if hops else None


def _broken_hop(hops: list[Hop], scene: Scene) -> str | None:
    for bridge, target in hops:
        if isinstance(bridge, Connection):
            source = bridge.other_end(target)
            if bridge.name in scene.down:
                return f"the link from {source} to {target} is down; QoS 1 messages queue before it"
            if refusal := scene.refused.get((bridge.name, source)):
                return refusal
    return None


def _by_hand(hops: Iterable[Hop]) -> list[str]:
    bridges = dict.fromkeys(bridge for bridge, _ in hops if isinstance(bridge, UnmanagedBridge))
    return [
        f"It passes over the hand-written bridge {bridge.described}, "
        "going by its config. Whether that is connected was not checked."
        for bridge in bridges
    ]


def _why_not(scene: Scene, topic: str, source: str, target: str) -> str:
    fleet = scene.fleet
    entries, publishes = (
        [share for share in fleet.share if covers(share.filter, topic)],
        fleet.brokers[source].publishes,
    )
    if stays_local(topic):
        return "such topics never leave a broker"
    if not entries:
        return "the topic is outside the `share` list"
    for share, name in product(entries, (source, target)):
        if not share.allows(fleet.brokers[name]):
            places = listing(sorted(share.datacenters or ()))
            return f"{quoted(share.filter)} must stay in {places}, and {name} is elsewhere"
    if publishes is not None and not any(covers(topic_filter, topic) for topic_filter in publishes):
        return f"the topic is not in the `publishes` of {source}"
    if absent := sorted(scene.view.never_seen & {source, target}):
        return f"{absent[0]} has not been reached, so it has no routes"
    if target in _paths(scene.plan.connections, scene.view.unmanaged, topic, source):
        return "its route is planned but not in place: " + (listing(scene.waiting_for) or "it has not been applied yet")
    notice = next((notice for notice in scene.plan.notices if _explains(notice, topic, target)), None)
    return f"{notice.message} {notice.remedy}" if notice else "it has no route yet; changes are being batched"


def _explains(notice: Notice, topic: str, target: str) -> bool:
    if notice.severs:
        return covers(notice.channel, topic)
    return notice.code in ("residency", "unspellable") and f" on {target} " in notice.message
