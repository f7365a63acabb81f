"""What the operator is told first, and what is only warned of."""

from collections.abc import Iterator

from orchestrator.control.state.reasons import Kind
from orchestrator.planning.notice import Notice
from orchestrator.status.fleet_status import FleetStatus
from orchestrator.status.outages import outage_notices
from orchestrator.status.plugin.notices import clock_skew, shared_ids, unsaved_tables
from orchestrator.words import listing, quoted

_LINK_REMEDY = "Check the network between the two, and the log of the one that dials."


def attention(status: FleetStatus) -> Iterator[Notice]:
    """Loops, then what stops changes, then what stops messages, then what hides subscribers."""
    yield from _of_the_daemon(status)
    yield from (notice for notice in status.broker_notices if notice.code == "unreachable")
    yield from _of_links(status)
    yield from (notice for notice in status.plan_notices if notice.severs)
    if waiting := status.standing.waiting_for:
        yield Notice("waiting", f"A change waits, because {listing(waiting)}.", "It goes ahead by itself afterwards.")
    yield from (notice for notice in status.broker_notices if notice.code != "unreachable")


def warnings(status: FleetStatus) -> Iterator[Notice]:
    now = status.situation.now
    yield from (notice for notice in status.plan_notices if not notice.severs)
    yield from unsaved_tables(status.brokers)
    yield from clock_skew(status.brokers)
    yield from shared_ids(status.carried.spared_at, now)
    recent = (listed.loss for listed in status.losses if listed.is_recent(now))
    yield from (Notice("loss", loss.sentence, loss.remedy) for loss in recent)


def _of_the_daemon(status: FleetStatus) -> Iterator[Notice]:
    for loop in status.standing.loops:
        message = f"The bridges that ran formed a loop for {quoted(loop)}, and our part of it has been given up."
        yield Notice("loop", message, "See the warnings for a hand-written bridge that is in the way.")
    for cause in status.verdict.of(Kind.STANDBY):
        remedy = "It takes over when the other has ended, provided that it reaches every broker."
        yield Notice("standby", f"This daemon changes nothing, because {cause}.", remedy)
    if mistakes := status.refused_fleet:
        message = f"The fleet file was refused, so the earlier one stays in force: {mistakes}"
        yield Notice("refused-fleet-file", message, "Mend it, and send the daemon SIGHUP.")
    if stuck := status.stuck:
        yield Notice("stuck", f"The daemon is stuck: {stuck}.", "Look at the disk of `state_dir`, and restart it.")
    for cause in status.verdict.of(Kind.FAILED)[:1]:
        yield Notice("trouble", f"A change failed: {cause}.", "It is tried again by itself.")


def _of_links(status: FleetStatus) -> Iterator[Notice]:
    observed, causes = status.situation.observed, status.link_causes
    for ends, (text, remedy) in sorted(causes.items()):
        yield Notice("link-cause", f"The link {'/'.join(ends)} is down, because {text}.", remedy)
    yield from outage_notices(status.outages, status.situation)
    planned = {link.brokers: link for link in status.plan.links} if status.plan else {}
    for ends in sorted(observed.outages.links):
        if all(observed.broker(end).connected for end in ends):
            effect = "its topics take a detour"
            if link := planned.get(ends):
                channels = listing(map(quoted, sorted(link.channels)))
                effect = f"there is no way around it, so messages on {channels} queue"
            message = f"The link {'/'.join(ends)} has failed; {effect}."
            yield Notice("link", message, "Its cause is given above." if ends in causes else _LINK_REMEDY)
