"""Prometheus metrics. The gauges are built from the present plan at each scrape, so what has gone vanishes."""

import contextlib
import hashlib
from collections.abc import Iterable, Iterator
from typing import Protocol

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from orchestrator.daemon.survey import Survey
from orchestrator.discovery.table import TableState
from orchestrator.planning.plan import Plan
from orchestrator.rollout.probes import is_up

PREFIX = "bridgewright"
_LABEL_LENGTH = 120
_SECONDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 5, 10, 30, 60)


class Subject(Protocol):
    survey: Survey
    plan: Plan | None

    @property
    def converged(self) -> bool: ...


class Metrics(Collector):
    def __init__(self, subject: Subject) -> None:
        self._subject = subject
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
        ProcessCollector(PREFIX, registry=registry)
        registry.register(self)

    def solving(self) -> contextlib.AbstractContextManager[object]:
        return self._solve.time()

    def routed(self, seconds: float) -> None:
        self._route.observe(seconds)

    def failed(self, broker: str, step: str) -> None:
        self._failures.labels(broker, step).inc()

    def collect(self) -> Iterator[Metric]:
        survey, plan = self._subject.survey, self._subject.plan
        yield _gauge("converged", "1 if every planned connection is up and no other is left.", self._subject.converged)
        yield from _brokers(survey)
        if plan:
            yield from _degrees(plan, survey)
            yield from _links(plan, survey)
            yield from _topics(plan, survey.fleet.max_topic_labels)


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"{PREFIX}_{name}", text, value=value)


def _gauges(name: str, text: str, labels: str, rows: Iterable[tuple[Iterable[str], float]]) -> Metric:
    family = GaugeMetricFamily(f"{PREFIX}_{name}", text, labels=labels.split())
    for values, value in rows:
        family.add_metric(list(values), value)
    return family


def _brokers(survey: Survey) -> Iterator[Metric]:
    hosts = {(name, broker.datacenter): survey.hosts[name] for name, broker in survey.fleet.brokers.items()}
    for name, text, values in (
        ("broker_up", "1 if the daemon is connected to the broker.", [h.connected for h in hosts.values()]),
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
    yield _gauges(
        "table_state",
        "1 for the state of the broker's subscription table: verified, uncertain or incomplete.",
        "broker datacenter state",
        (((*labels, state), host.state is state) for labels, host in hosts.items() for state in TableState),
    )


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
    yield _gauges(
        "baseline_average_weighted_degree",
        "The average weighted degree that a full mesh, the best single hub or a tree per topic would have.",
        "baseline",
        (([name], figures.average_weighted_degree) for name, figures in plan.baselines.items()),
    )


def _links(plan: Plan, survey: Survey) -> Iterator[Metric]:
    for name, text, values in (
        (
            "link_up",
            "1 if both brokers say that every connection of the link is up.",
            [all(is_up(each, survey.hosts) for each in link.connections) for link in plan.links],
        ),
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
