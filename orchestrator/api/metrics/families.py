"""Metrics from rows. `labels` names the labels, parted by spaces, and each row has their values and its own."""

import hashlib
from collections.abc import Iterable, Sequence
from functools import partial

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from orchestrator.status.records.events import PREFIX

Rows = Iterable[tuple[Sequence[str], float]]
_LABEL_LENGTH = 120


def _family(
    kind: type[GaugeMetricFamily | CounterMetricFamily], name: str, text: str, labels: str, rows: Rows
) -> Metric:
    family = kind(f"{PREFIX}_{name}", text, labels=labels.split())
    for values, value in rows:
        family.add_metric(values, value)
    return family


gauges, counters = partial(_family, GaugeMetricFamily), partial(_family, CounterMetricFamily)


def gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"{PREFIX}_{name}", text, value=value)


def topic_label(channel: str) -> str:
    if len(channel) <= _LABEL_LENGTH:
        return channel
    return f"{channel[: _LABEL_LENGTH - 11]}...{hashlib.sha256(channel.encode()).hexdigest()[:8]}"
