"""Prometheus metrics. The gauges are built from the present plan at each scrape, so what has gone vanishes."""

import collections
import contextlib
import hashlib
import time
from collections.abc import Collection, Iterable, Iterator
from typing import TYPE_CHECKING

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from orchestrator.daemon.survey import Survey
from orchestrator.discovery.collector import Collector as Host
from orchestrator.discovery.table import TableState
from orchestrator.planning.plan import Plan
from orchestrator.rollout.probes import Hosts, is_up

if TYPE_CHECKING:
    from orchestrator.daemon.loop import Daemon

PREFIX = "bridgewright"
_LABEL_LENGTH = 120
_SECONDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 5, 10, 30, 60)


class Metrics(Collector):
    def __init__(self, daemon: "Daemon") -> None:
        self._daemon = daemon
        self.registry = registry = CollectorRegistry()
        self._solve = Histogram(
            f"{PREFIX}_solve_duration_seconds", "Time to make a plan.", buckets=_SECONDS, registry=registry
        )
        self._route = Histogram(
            f"{PREFIX}_subscription_to_route_seconds",
            "Time from seeing a subscription that needs a new connection until its route is confirmed.",
            buckets=_SECONDS,
            registry=registry,
        )
        self._failures = Counter(
            f"{PREFIX}_apply_failures_total", "Steps that failed.", ["broker", "step"], registry=registry
        )
        self._failures.labels("", "save")
        self._rollouts = Counter(
            f"{PREFIX}_rollouts_total", "Changes carried out or tried.", ["result"], registry=registry
        )
        for result in ("ok", "failed"):
            self._rollouts.labels(result)
        self._rollout = Histogram(
            f"{PREFIX}_rollout_duration_seconds", "Time to carry out a change.", buckets=_SECONDS, registry=registry
        )
        self._converge = Histogram(
            f"{PREFIX}_convergence_duration_seconds",
            "Time from a plan that needs new connections until they are all in place.",
            buckets=_SECONDS,
            registry=registry,
        )
        ProcessCollector(PREFIX, registry=registry)
        registry.register(self)

    def solving(self) -> contextlib.AbstractContextManager[object]:
        return self._solve.time()

    def routed(self, since_subscriptions: Iterable[float], since_plan: float) -> None:
        self._converge.observe(since_plan)
        for seconds in since_subscriptions:
            self._route.observe(seconds)

    def rolled_out(self, seconds: float, *, failed: bool) -> None:
        self._rollouts.labels("failed" if failed else "ok").inc()
        self._rollout.observe(seconds)

    def failed(self, broker: str, step: str) -> None:
        self._failures.labels(broker, step).inc()

    def collect(self) -> Iterator[Metric]:
        survey, plan = self._daemon.survey, self._daemon.plan
        yield from _daemon(self._daemon)
        yield from _brokers(survey, self._daemon.health.brokers.out)
        if plan:
            yield from _degrees(plan, survey)
            yield from _links(plan, survey, self._daemon.health.links.out)
            yield _gauge(
                "topics_disconnected",
                "Channels that do not reach all of their brokers now: a link of theirs is down, or is held back.",
                len(disconnected(plan, survey.hosts)),
            )
            yield from _topics(plan, survey.fleet.max_topic_labels)


def disconnected(plan: Plan, hosts: Hosts) -> set[str]:
    down = (link for link in plan.links if not all(is_up(each, hosts) for each in link.connections))
    return {notice.severed for notice in plan.notices if notice.severed}.union(*(link.channels for link in down))


def _daemon(daemon: "Daemon") -> Iterator[Metric]:
    behind_since = daemon.progress.behind_since
    yield _gauge("converged", "1 if the brokers are as planned, as far as they can be reached.", daemon.converged)
    yield _gauge(
        "rollout_pending_seconds",
        "For how long the brokers have differed from the plan.",
        time.monotonic() - behind_since if behind_since else 0,
    )
    yield _gauge("paused", "1 while changes are paused.", daemon.state.paused)
    yield _gauge("throttled", "1 while limits.changes_per_minute holds changes back.", daemon.throttled)
    yield _gauge("loops", "Topics that were seen to loop, and are no longer bridged.", len(daemon.watchdog.looping))
    notices = [*daemon.survey.notices(), *(daemon.plan.notices if daemon.plan else ())]
    codes = collections.Counter(notice.code for notice in notices)
    yield _gauges("warnings", "The plan's warnings, by kind.", "code", (([code], n) for code, n in codes.items()))


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"{PREFIX}_{name}", text, value=value)


def _gauges(name: str, text: str, labels: str, rows: Iterable[tuple[Iterable[str], float]]) -> Metric:
    family = GaugeMetricFamily(f"{PREFIX}_{name}", text, labels=labels.split())
    for values, value in rows:
        family.add_metric(list(values), value)
    return family


def _brokers(survey: Survey, down: Collection[str]) -> Iterator[Metric]:
    hosts = {(name, broker.datacenter): survey.hosts[name] for name, broker in survey.fleet.brokers.items()}
    for name, text, values in (
        ("broker_up", "1 if the daemon is connected to the broker.", [h.connected for h in hosts.values()]),
        ("broker_routed_around", "1 from a broker's failure until it has been steady.", [n in down for n, _ in hosts]),
        (
            "broker_discovery_configured",
            "1 if the broker was last seen to log and count what discovery needs.",
            [not host.evidence.lacking for host in hosts.values()],
        ),
        (
            "broker_filters",
            "Distinct filters learned from the broker's clients, lingering ones included.",
            [len(host.demand) for host in hosts.values()],
        ),
    ):
        yield _gauges(name, text, "broker datacenter", zip(hosts, values, strict=True))
    dropped = CounterMetricFamily(
        f"{PREFIX}_broker_dropped_messages",
        "Messages that the broker or its relays have dropped, for any client or bridge.",
        labels=["broker", "datacenter"],
    )
    by_relays = _dropped_by_relays(hosts.values())
    for labels, host in hosts.items():
        if host.traffic.dropped is not None:
            dropped.add_metric(labels, host.traffic.dropped + by_relays[host.name])
    yield dropped
    yield _gauges(
        "table_state",
        "1 for the state of the broker's subscription table: verified, uncertain or incomplete.",
        "broker datacenter state",
        (((*labels, state), host.state is state) for labels, host in hosts.items() for state in TableState),
    )


def _dropped_by_relays(hosts: Iterable[Host]) -> collections.Counter[str]:
    """By owner. A relay tells both of its ends, and the one that has been up has heard the most."""
    by_ends, by_owner = collections.Counter[tuple[str, str]](), collections.Counter[str]()
    for host in hosts:
        for ends, number in host.traffic.dropped_by_relays.items():
            by_ends[ends] = max(by_ends[ends], number)
    for (owner, _), number in by_ends.items():
        by_owner[owner] += number
    return by_owner


def _degrees(plan: Plan, survey: Survey) -> Iterator[Metric]:
    of = plan.degrees()
    degrees = {(name, broker.datacenter): of[name] for name, broker in survey.fleet.brokers.items()}
    yield _gauges("broker_degree", "The broker's links.", "broker datacenter", ((k, d[0]) for k, d in degrees.items()))
    yield _gauges(
        "broker_weighted_degree",
        "The sum of the weights of the broker's links, in the latency table's unit.",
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


def _links(plan: Plan, survey: Survey, cut: Collection[tuple[str, str]]) -> Iterator[Metric]:
    up = {link.brokers: all(is_up(each, survey.hosts) for each in link.connections) for link in plan.links}
    yield _gauges(
        "link_up",
        "1 if both brokers say that every connection of the link is up; 0 also while it is routed around.",
        "source target",
        (dict.fromkeys(sorted(cut), False) | up).items(),
    )
    for name, text, values in (
        ("link_weight", "The link's round trip, in the latency table's unit.", [link.weight for link in plan.links]),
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
        "The heaviest path between two members of the channel, in the latency table's unit.",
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
