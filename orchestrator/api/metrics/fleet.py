"""Prometheus metrics. The gauges are built from the present plan at each scrape, so what has gone vanishes."""

import collections
import hashlib
from collections.abc import Iterable, Iterator

from prometheus_client import ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from orchestrator.api.status import is_routed_now, link_states
from orchestrator.control.state.situation import Situation
from orchestrator.control.verdict import standby_cause
from orchestrator.fleet.model import Fleet
from orchestrator.observe.broker.table import TableState
from orchestrator.observe.snapshot import Observed
from orchestrator.planning.plan import Plan
from orchestrator.runtime.daemon import Daemon
from orchestrator.runtime.report import PREFIX
from orchestrator.status.brokers import broker_notices
from orchestrator.status.outages import awaited, queue_fill
from orchestrator.status.plugin.notices import shared_ids
from orchestrator.status.plugin.traffic import TrafficMeter

_LABEL_LENGTH = 120


def register(daemon: Daemon, meter: TrafficMeter) -> None:
    ProcessCollector(PREFIX, registry=daemon.progress.counters.registry)
    daemon.progress.counters.registry.register(_Gauges(daemon, meter))


class _Gauges(Collector):
    def __init__(self, daemon: Daemon, meter: TrafficMeter) -> None:
        self._daemon, self._meter = daemon, meter

    def collect(self) -> Iterator[Metric]:
        daemon, situation = self._daemon, self._daemon.situation()
        self._meter.read()
        yield from _daemon(daemon, situation, self._meter)
        yield from _plugins(daemon, self._meter)
        yield from _carried(self._meter, daemon.fleet.max_topic_labels)
        yield from _brokers(daemon, situation.observed)
        yield from _outages(daemon, situation)
        if plan := daemon.plans.plan:
            yield from _traffic(plan)
            yield from _degrees(plan, daemon.fleet)
            yield from _links(plan, situation)
            yield _gauge(
                "topics_disconnected",
                "Channels that do not reach all of their brokers now: a link of theirs is down, or is held back.",
                len(_disconnected(plan, situation.observed)),
            )
            yield from _topics(plan, daemon.fleet.max_topic_labels)


def _disconnected(plan: Plan, observed: Observed) -> set[str]:
    down = (link for link in plan.links if not all(map(observed.is_up, link.connections)))
    return {notice.channel for notice in plan.notices if notice.severs}.union(*(link.channels for link in down))


def _daemon(daemon: Daemon, situation: Situation, meter: TrafficMeter) -> Iterator[Metric]:
    behind_since, plan, verdict = daemon.progress.behind_since, daemon.plans.plan, daemon.judge(situation)
    yield _gauge(
        "converged",
        "1 if the brokers are seen to be as planned, and every wanted topic can flow.",
        verdict.is_converged,
    )
    yield _gauge(
        "rollout_pending_seconds",
        "For how long the brokers have differed from the plan.",
        situation.now - behind_since if behind_since else 0,
    )
    text = "1 while the fleet file has mistakes that the daemon has met on rereading it, so an earlier one is in force."
    yield _gauge("fleet_file_refused", text, daemon.refused_fleet is not None)
    yield _gauge("paused", "1 while changes are paused.", situation.observed.paused)
    yield _gauge("standby", "1 while this daemon leaves the fleet to another.", bool(standby_cause(situation)))
    yield _gauge("throttled", "1 while limits.changes_per_minute holds changes back.", daemon.plans.schedule.throttled)
    text = "Filters whose bridges were proven to form a loop, and were cut, in the last five minutes."
    yield _gauge("loops", text, len(daemon.progress.loops))
    notices = [*broker_notices(daemon, situation), *(plan.notices if plan else ())]
    notices += shared_ids(meter.spared_at, situation.now)
    codes = collections.Counter(notice.code for notice in notices)
    yield _gauges("warnings", "The plan's warnings, by kind.", "code", (([code], n) for code, n in codes.items()))


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"{PREFIX}_{name}", text, value=value)


def _gauges(name: str, text: str, labels: str, rows: Iterable[tuple[Iterable[str], float]]) -> Metric:
    family = GaugeMetricFamily(f"{PREFIX}_{name}", text, labels=labels.split())
    for values, value in rows:
        family.add_metric(list(values), value)
    return family


def _counters(name: str, text: str, labels: str, rows: Iterable[tuple[Iterable[str], float]]) -> Metric:
    family = CounterMetricFamily(f"{PREFIX}_{name}", text, labels=labels.split())
    for values, value in rows:
        family.add_metric(list(values), value)
    return family


def _brokers(daemon: Daemon, observed: Observed) -> Iterator[Metric]:
    monitors, down = daemon.registry.monitors, observed.outages.routed_around
    brokers = {(name, broker.datacenter): monitors[name].observer for name, broker in daemon.fleet.brokers.items()}
    for name, text, values in (
        ("broker_up", "1 if the daemon is connected to the broker.", [b.connected for b in brokers.values()]),
        (
            "broker_routed_around",
            "1 from a broker's failure until it has been steady.",
            [n in down for n, _ in brokers],
        ),
        ("broker_drained", "1 from `drain` until `undrain`.", [n in observed.marks.drained for n, _ in brokers]),
        (
            "broker_discovery_configured",
            "1 if the broker was last seen to log and count what discovery needs.",
            [not observer.evidence.lacking for observer in brokers.values()],
        ),
        (
            "broker_filters",
            "Distinct filters learned from the broker's clients, lingering ones included.",
            [len(observer.demand) for observer in brokers.values()],
        ),
    ):
        yield _gauges(name, text, "broker datacenter", zip(brokers, values, strict=True))
    yield _counters(
        "broker_dropped_messages",
        "Messages that the broker or its relays have dropped, for any client or bridge, since the daemon started.",
        "broker datacenter",
        ((labels, daemon.drops.totals[labels[0]]) for labels in brokers),
    )
    yield _gauges(
        "table_state",
        "1 for the state of the broker's subscription table: verified, uncertain or incomplete.",
        "broker datacenter state",
        (
            ((*labels, state), observer.table_state is state)
            for labels, observer in brokers.items()
            for state in TableState
        ),
    )


def _plugins(daemon: Daemon, meter: TrafficMeter) -> Iterator[Metric]:
    brokers = [(name, broker.datacenter) for name, broker in daemon.fleet.brokers.items()]
    orders = (daemon.registry.monitors[name].observer.plugin.routing_table for name, _ in brokers)
    yield _gauge("routed", "1 if the plugin routes the fleet, and 0 if plain bridges do.", is_routed_now(daemon))
    yield _gauges(
        "plugin_stamping",
        "1 if the broker's plugin stamps messages, and 0 if it does not or the broker has none.",
        "broker datacenter",
        zip(brokers, (bool(order and order.is_stamping) for order in orders), strict=True),
    )
    for name, text, outcomes in (
        (
            "plugin_messages",
            "What the plugin has stamped, dropped as a duplicate, delivered as unknown to it, refused to believe, "
            "or not stored as a retained value that a newer one has superseded.",
            ("stamped", "dropped", "unknown", "refused", "superseded"),
        ),
        (
            "plugin_takeovers",
            "Connections whose client has connected to another broker: taken_over if their will was withheld, and "
            "spared if two clients seem to share an id.",
            ("taken_over", "spared"),
        ),
    ):
        rows = (((*labels, outcome), meter.counts[labels[0]][outcome]) for labels in brokers for outcome in outcomes)
        yield _counters(name, text, "broker datacenter outcome", rows)
    yield _counters(
        "plugin_requests",
        "MQTT 5 requests that came over a link, and were given a route for their answer.",
        "broker datacenter",
        ((labels, meter.counts[labels[0]]["requests"]) for labels in brokers),
    )


def _carried(meter: TrafficMeter, most: int) -> Iterator[Metric]:
    channels = {(_label(name),): total for name, total in meter.busiest_channels(most)}
    for subject, labels, totals, where in (
        ("link", "source target", meter.hops.items(), "at the target from the source"),
        ("topic", "topic", channels.items(), "over any link, for each of the max_topic_labels busiest channels"),
    ):
        for field, text in (
            ("messages", f"With the plugin: messages that have arrived {where}."),
            ("payload_bytes", f"The payloads of {subject}_messages_total."),
            ("duplicates", f"Those of {subject}_messages_total that were dropped as a duplicate."),
        ):
            yield _counters(f"{subject}_{field}", text, labels, ((k, getattr(v.tally, field)) for k, v in totals))


def _traffic(plan: Plan) -> Iterator[Metric]:
    """The label is `plan`, `full_mesh`, `single_hub` or `tree_per_topic`."""
    for name, field, text in (
        ("cross_site_copies", "cross_site_copies", "Copies of one message that pass between data centers."),
        ("mean_delay_ratio", "mean_delay_ratio", "The mean delay, over that of direct bridges."),
        (
            "worst_extra_delay",
            "worst_extra_delay",
            "The most that a path adds to its direct link, in the unit of `latency`.",
        ),
        ("busiest_broker_ratio", "busiest_broker_share", "The busiest broker's share of all traffic between brokers."),
        ("worst_failure_ratio", "worst_failure_share", "The share of deliveries that one broker's failure can cut."),
        ("cost_per_gb", "cost_per_gb", "With `prices`: what the copies of one GB published cost."),
    ):
        values = (([overlay], getattr(traffic, field)) for overlay, traffic in plan.comparison.traffic.items())
        yield _gauges(f"overlay_{name}", text, "overlay", (row for row in values if row[1] is not None))
    text = "The fewest that any overlay could make: one for each other data center that has a subscriber."
    yield _gauge("least_cross_site_copies", text, plan.comparison.least_copies)


def _degrees(plan: Plan, fleet: Fleet) -> Iterator[Metric]:
    of = plan.degrees()
    degrees = {(name, broker.datacenter): of[name] for name, broker in fleet.brokers.items()}
    yield _gauges("broker_degree", "The broker's links.", "broker datacenter", ((k, d[0]) for k, d in degrees.items()))
    yield _gauges(
        "broker_weighted_degree",
        "The sum of the weights of the broker's links, in the unit of `latency`.",
        "broker datacenter",
        ((labels, degree[1]) for labels, degree in degrees.items()),
    )
    yield _gauge("average_degree", "Links a broker, on average.", plan.figures.average_degree)
    yield _gauge("average_weighted_degree", "What the solver minimises.", plan.figures.average_weighted_degree)
    if plan.lower_bound is not None:
        text = "No overlay that keeps each topic among its members has a lower average weighted degree."
        yield _gauge("average_weighted_degree_lower_bound", text, plan.lower_bound)
    yield _gauges(
        "baseline_average_weighted_degree",
        "The average weighted degree that a full mesh, the best single hub or a tree per topic would have.",
        "baseline",
        (
            ([name], figures.average_weighted_degree)
            for name, figures in plan.baselines.items()
            if name != "without_bounds"
        ),
    )


def _outages(daemon: Daemon, situation: Situation) -> Iterator[Metric]:
    yield _gauges(
        "outage_wait_seconds",
        "For how much longer a broker or link that is down is waited for.",
        "outage",
        (
            ([outage.name], outage.seconds_left)
            for outage in awaited(daemon, situation)
            if outage.seconds_left is not None
        ),
    )
    yield _gauges(
        "link_queue_fill_ratio",
        "For a link in an outage, or staged as its detour: an upper bound on how full its fullest queue is.",
        "source target",
        queue_fill(daemon, situation).items(),
    )


def _links(plan: Plan, situation: Situation) -> Iterator[Metric]:
    yield _gauges(
        "link_up",
        "1 if both brokers say that every connection of the link is up; 0 also while it is silent or routed around.",
        "source target",
        link_states(plan, situation).items(),
    )
    for name, text, values in (
        ("link_weight", "The link's round trip, in the unit of `latency`.", [link.weight for link in plan.links]),
        ("link_connections", "The connections that make up the link.", [len(k.connections) for k in plan.links]),
    ):
        yield _gauges(name, text, "source target", zip((link.brokers for link in plan.links), values, strict=True))


def _topics(plan: Plan, most: int) -> Iterator[Metric]:
    worst = sorted(plan.routes, key=lambda route: (-route.weighted_diameter, -route.hop_diameter, route.channel))
    shown = {(_label(route.channel),): route for route in worst[:most]}
    yield _gauge(
        "topics", "Channels in the plan. Only the max_topic_labels widest get series of their own.", len(worst)
    )
    yield _gauges(
        "topic_weighted_diameter",
        "The heaviest path between two members of the channel, in the unit of `latency`.",
        "topic",
        ((labels, route.weighted_diameter) for labels, route in shown.items()),
    )
    yield _gauges(
        "topic_hop_diameter",
        "The most hops between two members of the channel.",
        "topic",
        ((labels, route.hop_diameter) for labels, route in shown.items()),
    )
    yield _gauge(
        "average_topic_weighted_diameter",
        "The mean weighted diameter of the channels that have two members or more.",
        plan.figures.average_weighted_diameter,
    )
    yield _gauge("max_topic_hop_diameter", "The largest hop diameter of any channel.", plan.figures.max_hop_diameter)


def _label(channel: str) -> str:
    if len(channel) <= _LABEL_LENGTH:
        return channel
    return f"{channel[: _LABEL_LENGTH - 11]}...{hashlib.sha256(channel.encode()).hexdigest()[:8]}"
