"""The status as plain data, for `/status.json` and the page."""

from collections import Counter
from collections.abc import Iterator

from orchestrator.control.plugin.routes import routes_in
from orchestrator.control.state.ledger import Phase
from orchestrator.planning.plan import Plan, make_plan
from orchestrator.planning.view import View
from orchestrator.status.attention import attention, warnings
from orchestrator.status.fleet_status import FleetStatus
from orchestrator.status.plugin.notices import why_plain
from orchestrator.status.plugin.routes import is_routing
from orchestrator.status.plugin.traffic import Total
from orchestrator.status.records.loss_list import Listed
from orchestrator.views.summary import Json, picture, second_path_links

_FILTERS_SHOWN = 100
_CAUSES_SHOWN = 10


def as_json(status: FleetStatus) -> Json:
    fleet, situation, now = status.fleet, status.situation, status.situation.now
    plan = status.plan or make_plan(fleet.model_copy(update={"share": ()}), View())
    whole = picture(fleet, plan)
    hops = sorted(status.carried.hops.items(), key=lambda pair: -pair[1].rate(now))
    channels = status.carried.busiest_channels(fleet.max_topic_labels, now)
    return whole | {
        "brokers": {name: planned | _broker(name, status) for name, planned in whole["brokers"].items()},
        "links": list(_links(plan, status)),
        "refused_fleet_file": status.refused_fleet,
        "routed": is_routing(situation),
        "why_not_routed": why_plain(fleet, situation),
        "link_traffic": [{"from": source, "to": target} | _figures(total, now) for (source, target), total in hops],
        "channel_traffic": [{"channel": name} | _figures(total, now) for name, total in channels],
        **status.verdict.as_json(),
        "state": status.state,
        "attention": [{"message": notice.message, "remedy": notice.remedy} for notice in attention(status)],
        "warnings": [{"code": n.code, "message": n.message, "remedy": n.remedy} for n in warnings(status)],
        "outages": [outage._asdict() | {"filters": outage.filters[:_FILTERS_SHOWN]} for outage in status.outages],
        "losses": [_loss(listed, now) for listed in status.losses],
        "given_up": [
            {"seconds_ago": round(now - at), "links": links} | bound._asdict() for at, links, bound in status.given_up
        ],
        "rollout": status.behind_since
        and {
            "seconds": round(now - status.behind_since),
            "because": status.causes[:_CAUSES_SHOWN],
            "connections": Counter(entry.phase for entry in situation.ledger if entry.phase is not Phase.LIVE),
            "waiting_for": status.standing.waiting_for,
        },
    }


def _broker(name: str, status: FleetStatus) -> Json:
    observed = status.situation.observed
    broker = observed.broker(name)
    return {
        "up": broker.connected,
        "table": broker.table,
        "filters": status.brokers[name].filters if name in status.brokers else 0,
        "version": broker.version and str(broker.version),
        "routed_around": name in observed.outages.routed_around,
        "drained": name in observed.marks.drained,
    }


def _links(plan: Plan, status: FleetStatus) -> Iterator[Json]:
    """Those of the plan come first and in its order, for a channel names its links by their places."""
    others, second_paths = dict(status.links), second_path_links(plan)
    for link in plan.links:
        up = others.pop(link.brokers, None)
        state = {"up": bool(up), "standby": up is None, "connections": len(link.connections), "second_path": False}
        yield {"brokers": link.brokers, "weight": link.weight} | state
    routed = Counter(connection.link for connection in routes_in(status.situation).links)
    for ends, up in others.items():
        state = {"up": up, "standby": False, "connections": routed[ends], "second_path": ends in second_paths}
        yield {"brokers": ends, "weight": None} | state


def _figures(total: Total, now: float) -> Json:
    return total.tally._asdict() | {"messages_per_second": round(total.rate(now), 1)}


def _loss(listed: Listed, now: float) -> Json:
    loss = listed.loss
    return {
        "cause": loss.cause,
        "place": loss.place,
        "messages": loss.messages,
        "is_exact": loss.is_exact,
        "message": loss.sentence,
        "remedy": loss.remedy,
        "first_seconds_ago": round(now - listed.first_at),
        "seconds_ago": round(now - listed.last_at),
    }
