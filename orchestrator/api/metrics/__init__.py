"""Prometheus metrics. They are built from the status at each scrape, so what has gone vanishes."""

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.registry import Collector

from orchestrator.api.metrics.fleet import of_fleet
from orchestrator.api.metrics.overlay import of_overlay
from orchestrator.status.fleet_status import FleetStatus
from orchestrator.status.records.events import PREFIX


def register(registry: CollectorRegistry, read_status: Callable[[], FleetStatus]) -> None:
    class Scrape(Collector):
        def collect(self) -> Iterator[Metric]:
            yield from of_fleet(status := read_status())
            yield from of_overlay(status.plan, status.fleet) if status.plan else ()

    ProcessCollector(PREFIX, registry=registry)
    registry.register(Scrape())
