"""The metrics of the plan alone: what its overlay costs, beside the alternatives."""

from collections.abc import Iterator

from prometheus_client import Metric

from orchestrator.api.metrics.families import gauge, gauges, topic_label
from orchestrator.fleet.model import Fleet
from orchestrator.planning.plan import Plan


def of_overlay(plan: Plan, fleet: Fleet) -> Iterator[Metric]:
    yield from _traffic(plan)
    yield from _degrees(plan, fleet)
    yield from _topics(plan, fleet.max_topic_labels)


def _traffic(plan: Plan) -> Iterator[Metric]:
    """The label is `plan`, `full_mesh`, `single_hub` or `tree_per_topic`."""
    for field, text in {
        "cross_site_copies": "Copies of one message that pass between data centers.",
        "mean_delay_ratio": "The mean delay, over that of direct bridges.",
        "worst_extra_delay": "The most that a path adds to its direct link, in the unit of `latency`.",
        "busiest_broker_share": "The busiest broker's share of all traffic between brokers.",
        "worst_failure_share": "The share of deliveries that one broker's failure can cut.",
        "cost_per_gb": "With `prices`: what the copies of one GB published cost.",
    }.items():
        name = f"overlay_{field.replace('_share', '_ratio')}"
        rows = (([overlay], getattr(traffic, field)) for overlay, traffic in plan.comparison.traffic.items())
        yield gauges(name, text, "overlay", (row for row in rows if row[1] is not None))
    text = "The fewest that any overlay could make: one for each other data center that has a subscriber."
    yield gauge("least_cross_site_copies", text, plan.comparison.least_copies)


def _degrees(plan: Plan, fleet: Fleet) -> Iterator[Metric]:
    degrees, brokers = plan.degrees(), [(name, broker.datacenter) for name, broker in fleet.brokers.items()]
    for name, index, text in (
        ("broker_degree", 0, "The broker's links."),
        ("broker_weighted_degree", 1, "The sum of the weights of the broker's links, in the unit of `latency`."),
    ):
        yield gauges(name, text, "broker datacenter", ((labels, degrees[labels[0]][index]) for labels in brokers))
    text = "The link's round trip, in the unit of `latency`."
    yield gauges("link_weight", text, "source target", ((link.brokers, link.weight) for link in plan.links))
    sizes = ((link.brokers, len(link.connections)) for link in plan.links)
    yield gauges("link_connections", "The connections that make up the link.", "source target", sizes)
    yield gauge("average_degree", "Links a broker, on average.", plan.figures.average_degree)
    yield gauge("average_weighted_degree", "What the solver minimises.", plan.figures.average_weighted_degree)
    if plan.lower_bound is not None:
        text = "No overlay that keeps each topic among its members has a lower average weighted degree."
        yield gauge("average_weighted_degree_lower_bound", text, plan.lower_bound)
    text = "The average weighted degree that a full mesh, the best single hub or a tree per topic would have."
    rows = (([name], of.average_weighted_degree) for name, of in plan.baselines.items() if name != "without_bounds")
    yield gauges("baseline_average_weighted_degree", text, "baseline", rows)


def _topics(plan: Plan, most: int) -> Iterator[Metric]:
    widest = sorted(plan.routes, key=lambda route: (-route.weighted_diameter, -route.hop_diameter, route.channel))
    yield gauge(
        "topics", "Channels in the plan. Only the max_topic_labels widest get series of their own.", len(widest)
    )
    for field, text in {
        "weighted_diameter": "The heaviest path between two members of the channel, in the unit of `latency`.",
        "hop_diameter": "The most hops between two members of the channel.",
    }.items():
        rows = (([topic_label(route.channel)], getattr(route, field)) for route in widest[:most])
        yield gauges(f"topic_{field}", text, "topic", rows)
    text = "The mean weighted diameter of the channels that have two members or more."
    yield gauge("average_topic_weighted_diameter", text, plan.figures.average_weighted_diameter)
    yield gauge("max_topic_hop_diameter", "The largest hop diameter of any channel.", plan.figures.max_hop_diameter)
