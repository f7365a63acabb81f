"""A plan as plain data."""

from collections import defaultdict
from dataclasses import asdict
from typing import Any

from orchestrator.fleet.model import Fleet
from orchestrator.planning.plan import Plan
from orchestrator.views.comparison import verdict

Json = dict[str, Any]
PAGE_CHANNELS = 500


def summary(fleet: Fleet, plan: Plan) -> Json:
    connections = (
        [
            {key: getattr(connection, key) for key in ("name", "owner", "peer", "mode", "outgoing", "incoming")}
            for connection in link.connections
        ]
        for link in plan.links
    )
    whole = _overlay(fleet, plan)
    links = [link | {"connections": own} for link, own in zip(whole["links"], connections, strict=True)]
    return whole | {
        "links": links,
        "channels": [vars(route) for route in plan.routes],
        "routed": is_for_the_plugin(plan),
        "second_paths": [{"from": a, "to": b, "filters": sorted(path)} for (a, b), path in plan.second_paths.items()],
    }


def is_for_the_plugin(plan: Plan) -> bool:
    return any(connection.routed for connection in plan.connections)


def second_path_links(plan: Plan) -> set[tuple[str, str]]:
    return {(min(hop), max(hop)) for hop in plan.second_paths}


def picture(fleet: Fleet, plan: Plan) -> Json:
    """What the page draws: no filters, and only the widest channels, each with the places of its links."""
    widest = sorted(plan.routes, key=lambda route: (-route.weighted_diameter, route.channel))[:PAGE_CHANNELS]
    shown, links = {route.channel for route in widest}, defaultdict(list)
    for index, link in enumerate(plan.links):
        for channel in link.channels & shown:
            links[channel].append(index)
    keys = "channel", "members", "outsiders", "weighted_diameter", "hop_diameter"
    channels = [{key: getattr(route, key) for key in keys} | {"links": links[route.channel]} for route in widest]
    return _overlay(fleet, plan) | {"channels": channels, "channel_count": len(plan.routes)}


def _overlay(fleet: Fleet, plan: Plan) -> Json:
    degrees = plan.degrees()
    return {
        "traffic": {name: asdict(traffic) for name, traffic in plan.comparison.traffic.items()},
        "traffic_is_estimate": plan.comparison.is_estimate,
        "least_cross_site_copies": plan.comparison.least_copies,
        "verdict": verdict(plan),
        "figures": asdict(plan.figures),
        "lower_bound": plan.lower_bound,
        "gap": plan.gap,
        "baselines": {name: asdict(figures) for name, figures in plan.baselines.items()},
        "brokers": {
            name: {"datacenter": broker.datacenter, "degree": degrees[name][0], "weighted_degree": degrees[name][1]}
            for name, broker in sorted(fleet.brokers.items())
        },
        "links": [{"brokers": link.brokers, "weight": link.weight} for link in plan.links],
        "warnings": [
            {"code": notice.code, "message": notice.message, "remedy": notice.remedy} for notice in plan.notices
        ],
    }
