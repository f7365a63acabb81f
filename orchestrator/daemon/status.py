"""The daemon's state as plain data, with what needs attention first."""

import time
from collections import Counter
from collections.abc import Iterator

from orchestrator.daemon.loop import Daemon
from orchestrator.planning.notice import Notice
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View
from orchestrator.rollout.ledger import Phase
from orchestrator.rollout.probes import is_up
from orchestrator.views.summary import Json, picture
from orchestrator.words import listing

_UNSHARED = {"share": ()}


def status(daemon: Daemon) -> Json:
    survey, progress, hosts = daemon.survey, daemon.progress, daemon.survey.hosts
    plan = daemon.plan or make_plan(survey.fleet.model_copy(update=_UNSHARED), View())
    whole = picture(survey.fleet, plan)
    for name, broker in whole["brokers"].items():
        host = hosts[name]
        broker |= {
            "up": host.connected,
            "table": host.state,
            "filters": len(host.demand),
            "version": host.version and str(host.version),
        }
        broker["routed_around"] = name in daemon.health.brokers.out
    for shown, link in zip(whole["links"], plan.links, strict=True):
        shown |= {"up": all(is_up(each, hosts) for each in link.connections), "connections": len(link.connections)}
    detoured = daemon.health.links.out.difference(link.brokers for link in plan.links)
    whole["links"] += [{"brokers": link, "weight": None, "up": False, "connections": 0} for link in sorted(detoured)]
    phases = Counter(entry.phase for entry in daemon.state.ledger if entry.phase is not Phase.LIVE)
    return whole | {
        "state": "starting"
        if not daemon.plan
        else "paused"
        if daemon.state.paused
        else "converged"
        if daemon.converged
        else "changing",
        "attention": [{"message": each.message, "remedy": each.remedy} for each in _attention(daemon)],
        "warnings": [
            shown
            for shown, each in zip(whole["warnings"], plan.notices, strict=True)
            if daemon.plan and not each.severed
        ],
        "rollout": progress.behind_since
        and {
            "seconds": round(time.monotonic() - progress.behind_since),
            "because": progress.reasons[:10],
            "connections": phases,
            "waiting_for": progress.waiting_for,
        },
    }


def _attention(daemon: Daemon) -> Iterator[Notice]:
    """Loops, then what stops changes, then what stops messages, then what hides subscribers."""
    notices, hosts = daemon.plan.notices if daemon.plan else (), daemon.survey.hosts
    yield from (each for each in notices if each.code == "loop")
    if daemon.plan and (trouble := daemon.progress.trouble) and trouble != "starting":
        yield Notice("trouble", f"A change failed: {trouble}.", "It is tried again by itself.")
    of_brokers = list(daemon.survey.notices())
    yield from (each for each in of_brokers if each.code == "unreachable")
    planned = {link.brokers: link for link in daemon.plan.links} if daemon.plan else {}
    for ends in sorted(daemon.health.links.out):
        link = planned.get(ends)
        effect = (
            f"there is no way around it, so {listing(sorted(link.channels))} queue"
            if link
            else "its topics take a detour"
        )
        if all(end in hosts and hosts[end].connected for end in ends):
            yield Notice(
                "link", f"The link {'/'.join(ends)} has failed; {effect}.", "Check the network between the two."
            )
    yield from (each for each in notices if each.severed and each.code != "loop")
    if waiting := daemon.progress.waiting_for:
        yield Notice("waiting", f"A change waits, because {listing(waiting)}.", "It goes ahead by itself afterwards.")
    yield from (each for each in of_brokers if each.code != "unreachable")
