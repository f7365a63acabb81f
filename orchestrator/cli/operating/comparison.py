"""The plan beside simpler overlays, as text."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from orchestrator.cli.output import table, wrapped
from orchestrator.planning.plan import Plan
from orchestrator.planning.report.traffic import Traffic
from orchestrator.views.comparison import verdict
from orchestrator.words import figure

_NAMES = {
    "plan": "this plan",
    "full_mesh": "full mesh",
    "single_hub": "best single hub",
    "tree_per_topic": "tree per topic",
    "without_bounds": "without bounds",
}


class _Column(NamedTuple):
    field: str
    title: str
    form: Callable[[float], str]
    meaning: str


_COLUMNS = (
    _Column(
        "cross_site_copies",
        "cross-site copies",
        "{:.2f}".format,
        "how often a message crosses data centers; at best {:.2f}",
    ),
    _Column("cost_per_gb", "cost per GB", figure, "what the copies of one GB published cost"),
    _Column("mean_delay_ratio", "mean delay", "x{:.2f}".format, "against a direct bridge from publisher to subscriber"),
    _Column("worst_extra_delay", "worst delay", "+{:.0f} ms".format, "the most round-trip time that any path adds"),
    _Column("busiest_broker_share", "busiest broker", "{:.0%}".format, "its share of all traffic between brokers"),
    _Column(
        "worst_failure_share",
        "worst failure",
        "{:.0%}".format,
        "the share of deliveries that one failed broker can hold up",
    ),
)


def _columns(traffic: Traffic) -> list[_Column]:
    return [column for column in _COLUMNS if getattr(traffic, column.field) is not None]


def traffic_table(plan: Plan) -> str:
    traffic = plan.comparison.traffic
    columns = _columns(traffic["plan"])
    rows = [
        [_NAMES[name], *(column.form(getattr(figures, column.field)) for column in columns)]
        for name, figures in traffic.items()
    ]
    return table(["overlay", *(column.title for column in columns)], rows, numbers_from=1)


def traffic_legend(plan: Plan) -> Iterator[str]:
    yield "  overlay: which brokers are bridged to which"
    for column in _columns(plan.comparison.traffic["plan"]):
        yield f"  {column.title}: {column.meaning.format(plan.comparison.least_copies)}"


def comparison(plan: Plan) -> str:
    return "\n\n".join("\n".join(lines) for lines in (_traffic(plan), _weights(plan)))


def closing_verdict(plan: Plan) -> Iterator[str]:
    if text := verdict(plan):
        yield wrapped(f"Verdict: {text}")


def _traffic(plan: Plan) -> Iterator[str]:
    yield traffic_table(plan)
    yield from traffic_legend(plan)
    sample = " They are estimated from a part of the topics." if plan.comparison.is_estimate else ""
    yield f"  These assume that each broker publishes equally on each topic that it may.{sample}"


def _weights(plan: Plan) -> Iterator[str]:
    yield table(
        ["overlay", "links", "weighted degree", "max", "topic diameter", "max", "max hops", "topics via outsiders"],
        [
            (
                _NAMES[name],
                figures.links,
                figures.average_weighted_degree,
                figures.max_weighted_degree,
                figures.average_weighted_diameter,
                figures.max_weighted_diameter,
                figures.max_hop_diameter,
                figures.channels_through_outsiders,
            )
            for name, figures in {"plan": plan.figures, **plan.baselines}.items()
        ],
    )
    weights = "round trips" if plan.comparison.traffic["plan"].cost_per_gb is None else "prices"
    yield f"  weighted degree: the {weights} of a broker's links added up, on average; the solver keeps it low"
    yield f"  topic diameter: the {weights} along the longest path between two of a topic's brokers, on average"
    if plan.gap is not None:
        above = f"at most {math.ceil(100 * plan.gap - 1e-6)}% above the best possible"
        yield f"  The weighted degree is {above if plan.gap > 1e-6 else 'the best possible'} without outsiders."
    if (free := plan.baselines.get("without_bounds")) and free.average_weighted_degree:
        change = plan.figures.average_weighted_degree / free.average_weighted_degree - 1
        yield f"  The bounds change it by {change:+.0%}."
