"""The daemon's state as plain data, with what needs attention first."""

from collections import Counter
from collections.abc import Iterator

from orchestrator.control.connections.changes import difference
from orchestrator.control.handover.waiting import awaited_in
from orchestrator.control.plugin.routes import routes_in
from orchestrator.control.state.ledger import Phase
from orchestrator.control.state.reasons import Kind
from orchestrator.control.state.situation import Situation
from orchestrator.control.verdict import Verdict
from orchestrator.observe.snapshot import Link
from orchestrator.planning.notice import Notice
from orchestrator.planning.plan import Plan, make_plan
from orchestrator.planning.view import View
from orchestrator.runtime.daemon import Daemon
from orchestrator.status.brokers import broker_notices
from orchestrator.status.outages import awaited, outage_notices
from orchestrator.status.plugin.notices import clock_skew, shared_ids, unsaved_tables, why_plain
from orchestrator.status.plugin.traffic import Total, TrafficMeter
from orchestrator.status.records.loss_list import Listed
from orchestrator.views.summary import Json, picture, second_path_links
from orchestrator.words import listing, quoted

_UNSHARED = {"share": ()}
_FILTERS_SHOWN = 100
_LINK_REMEDY = "Check the network between the two, and the log of the one that dials."


def status(daemon: Daemon, meter: TrafficMeter | None = None) -> Json:
    situation, progress = daemon.situation(), daemon.progress
    observed, verdict = situation.observed, daemon.judge(situation)
    plan = daemon.plans.plan or make_plan(daemon.fleet.model_copy(update=_UNSHARED), View())
    whole = picture(daemon.fleet, plan)
    for name, shown in whole["brokers"].items():
        broker = observed.broker(name)
        shown |= {
            "up": broker.connected,
            "table": broker.table,
            "filters": len(broker.filters),
            "version": broker.version and str(broker.version),
            "routed_around": name in observed.outages.routed_around,
            "drained": name in observed.marks.drained,
        }
    working = link_states(plan, situation)
    for shown, link in zip(whole["links"], plan.links, strict=True):
        up = working.pop(link.brokers, None)
        shown |= {"up": bool(up), "standby": up is None, "connections": len(link.connections), "second_path": False}
    routed = Counter(connection.link for connection in routes_in(situation).links)
    for ends, up in working.items():
        shown = {"brokers": ends, "weight": None, "up": up, "standby": False, "connections": routed[ends]}
        whole["links"].append(shown | {"second_path": ends in second_path_links(plan)})
    warnings = [notice for notice in plan.notices if daemon.plans.plan and not notice.severs]
    warnings += [
        *unsaved_tables(daemon),
        *clock_skew(daemon),
        *shared_ids(meter.spared_at if meter else {}, situation.now),
    ]
    recent = (listed.loss for listed in progress.counters.lost if listed.is_recent(situation.now))
    warnings += [Notice("loss", loss.sentence, loss.remedy) for loss in recent]
    attention = _attention(daemon, situation, verdict)
    return whole | {
        "refused_fleet_file": daemon.refused_fleet,
        "routed": is_routed_now(daemon),
        "why_not_routed": why_plain(daemon.fleet, situation),
        **_traffic(daemon, meter or TrafficMeter(daemon)),
        **verdict.as_json(),
        "state": "paused" if observed.paused and not verdict.of(Kind.STANDBY, Kind.STARTING) else verdict.state,
        "attention": [{"message": notice.message, "remedy": notice.remedy} for notice in attention],
        "warnings": [{"code": notice.code, "message": notice.message, "remedy": notice.remedy} for notice in warnings],
        "outages": [
            outage._asdict() | {"filters": outage.filters[:_FILTERS_SHOWN]} for outage in awaited(daemon, situation)
        ],
        "losses": [_loss(listed, situation.now) for listed in progress.counters.lost],
        "given_up": [
            {"seconds_ago": round(situation.now - given_up.at), "links": given_up.links} | given_up.bound._asdict()
            for given_up in daemon.losses.recent
        ],
        "rollout": progress.behind_since
        and {
            "seconds": round(situation.now - progress.behind_since),
            "because": progress.reasons[:10],
            "connections": Counter(entry.phase for entry in situation.ledger if entry.phase is not Phase.LIVE),
            "waiting_for": progress.waiting_for,
        },
    }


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


def is_routed_now(daemon: Daemon) -> bool:
    """A daemon that stands by has no plan, but hears the plugins' orders."""
    if daemon.plans.wanted:
        return daemon.plans.wanted.routed
    orders = (monitor.observer.plugin.routing_table for monitor in daemon.registry.monitors.values())
    return any(order and order.links for order in orders)


def _traffic(daemon: Daemon, meter: TrafficMeter) -> Json:
    def figures(total: Total) -> Json:
        return total.tally._asdict() | {"messages_per_second": round(total.rate(now), 1)}

    meter.read()
    now, channels = daemon.now(), meter.busiest_channels(daemon.fleet.max_topic_labels)
    hops = sorted(meter.hops.items(), key=lambda pair: -pair[1].rate(now))
    return {
        "link_traffic": [{"from": source, "to": target} | figures(total) for (source, target), total in hops],
        "channel_traffic": [{"channel": name} | figures(total) for name, total in channels],
    }


def link_states(plan: Plan, situation: Situation) -> dict[Link, bool]:
    """Whether each link is up. While a detour is only staged, what it would replace is given in its place.

    A routed link that is in no tree counts if it is a second path, or is waited for.
    """
    observed, ledger = situation.observed, situation.ledger
    standing = set(ledger.having(Phase.DETOUR))
    replaced = (
        connection
        for handover in difference(situation)
        if awaited_in(handover, situation)
        for connection in handover.old
    )
    states = dict.fromkeys(sorted(observed.outages.links.difference(link.brokers for link in plan.links)), False)
    second = second_path_links(plan)
    besides = (
        connection
        for connection in routes_in(situation).links
        if connection.link in second or observed.is_awaited(connection)
    )
    for connection in (
        *(other for link in plan.links for other in link.connections if other not in standing),
        *replaced,
        *besides,
    ):
        states[connection.link] = states.get(connection.link, True) and observed.is_up(connection)
    return states


def trouble(daemon: Daemon, situation: Situation) -> str | None:
    """Why a change has failed, for as long as that keeps the fleet from its plan."""
    return next(iter(daemon.judge(situation).of(Kind.FAILED)), None)


def why_not_ready(daemon: Daemon) -> str | None:
    """The verdict, unless this daemon has been seen to do its job. An outage among the brokers does not count."""
    verdict = daemon.verdict
    is_ready = daemon.progress.has_been_ready or not verdict.is_at_work
    return None if is_ready and not verdict.of(Kind.STANDBY, Kind.FAILED) else verdict.sentence


def _attention(daemon: Daemon, situation: Situation, verdict: Verdict) -> Iterator[Notice]:
    """Loops, then what stops changes, then what stops messages, then what hides subscribers."""
    plan = daemon.plans.plan
    for loop in daemon.progress.loops:
        message = f"The bridges that ran formed a loop for {quoted(loop)}, and our part of it has been given up."
        yield Notice("loop", message, "See the warnings for a hand-written bridge that is in the way.")
    for cause in verdict.of(Kind.STANDBY):
        remedy = "It takes over when the other has ended, provided that it reaches every broker."
        yield Notice("standby", f"This daemon changes nothing, because {cause}.", remedy)
    if mistakes := daemon.refused_fleet:
        message = f"The fleet file was refused, so the earlier one stays in force: {mistakes}"
        yield Notice("refused-fleet-file", message, "Mend it, and send the daemon SIGHUP.")
    if stuck := daemon.stuck:
        yield Notice("stuck", f"The daemon is stuck: {stuck}.", "Look at the disk of `state_dir`, and restart it.")
    for cause in verdict.of(Kind.FAILED)[:1]:
        yield Notice("trouble", f"A change failed: {cause}.", "It is tried again by itself.")
    of_brokers = list(broker_notices(daemon, situation))
    yield from (notice for notice in of_brokers if notice.code == "unreachable")
    yield from _of_links(daemon, situation)
    yield from (notice for notice in (plan.notices if plan else ()) if notice.severs)
    if waiting := daemon.progress.waiting_for:
        yield Notice("waiting", f"A change waits, because {listing(waiting)}.", "It goes ahead by itself afterwards.")
    yield from (notice for notice in of_brokers if notice.code != "unreachable")


def _of_links(daemon: Daemon, situation: Situation) -> Iterator[Notice]:
    plan, observed = daemon.plans.plan, situation.observed
    causes = daemon.link_causes.found
    for ends, (text, remedy) in sorted(causes.items()):
        yield Notice("link-cause", f"The link {'/'.join(ends)} is down, because {text}.", remedy)
    yield from outage_notices(daemon, situation)
    planned = {link.brokers: link for link in plan.links} if plan else {}
    for ends in sorted(observed.outages.links):
        if all(observed.broker(end).connected for end in ends):
            link, effect = planned.get(ends), "its topics take a detour"
            if link:
                effect = (
                    f"there is no way around it, so messages on {listing(map(quoted, sorted(link.channels)))} queue"
                )
            message = f"The link {'/'.join(ends)} has failed; {effect}."
            yield Notice("link", message, "Its cause is given above." if ends in causes else _LINK_REMEDY)
