"""Logs and counts what `status/records/` has to tell. `api/metrics/` adds the metrics that describe the fleet."""

import logging
from collections.abc import Callable
from functools import partial

from prometheus_client import CollectorRegistry, Counter, Histogram

from orchestrator.observe.broker.traffic import Traffic
from orchestrator.status.plugin.traffic import TrafficMeter
from orchestrator.status.records.events import PREFIX, Line, Metric, Sample
from orchestrator.status.records.given_up import GivenUpQueues
from orchestrator.status.records.loss_list import LossList
from orchestrator.status.records.progress import Progress

log = logging.getLogger(__name__)
progress_log = log.getChild("progress")  # a command that shows its own progress silences this
_SECONDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 5, 10, 30, 60)


class Report:
    """The daemon's records. `traffic_of` gives a broker's own counts, if it is watched."""

    def __init__(self, traffic_of: Callable[[str], Traffic | None]) -> None:
        self.registry = CollectorRegistry()
        self._histograms, self._counters = dict[Metric, Histogram](), dict[Metric, Counter]()
        for metric in Metric:
            name, text, *labels = metric.value
            if name.endswith("_seconds"):
                self._histograms[metric] = Histogram(name, text, (), PREFIX, buckets=_SECONDS, registry=self.registry)
            else:
                self._counters[metric] = Counter(name, text, labels, PREFIX, registry=self.registry)
        # A series that appears only with its first failure would show no increase.
        self._counters[Metric.FAILURES].labels("", "save")
        self._counters[Metric.ROLLOUTS].labels("ok")
        self._counters[Metric.ROLLOUTS].labels("failed")
        self.progress, self.losses = Progress(partial(self.tell, to=progress_log)), LossList(self.tell)
        self.given_up, self.traffic = GivenUpQueues(traffic_of, self.losses, self.tell), TrafficMeter(self.losses)

    def tell(self, event: Line | Sample, to: logging.Logger = log) -> None:
        match event:
            case Line(level, text):
                to.log(level, "%s", text)
            case Sample(metric, seconds) if metric in self._histograms:
                self._histograms[metric].observe(seconds)
            case Sample(metric, growth, labels):
                (self._counters[metric].labels(*labels) if labels else self._counters[metric]).inc(growth)
