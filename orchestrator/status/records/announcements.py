"""What is worth a line in the log, apart from the changes themselves."""

from collections.abc import Collection, Iterator, Mapping
from logging import ERROR, INFO, WARNING
from typing import NamedTuple

from orchestrator.control.connections.loops import looping
from orchestrator.control.connections.preconditions import PAUSED
from orchestrator.control.evidence.outages import in_outage
from orchestrator.control.role import why_standby
from orchestrator.control.state.situation import Situation
from orchestrator.observe.snapshot import Observed, Role
from orchestrator.planning.notice import Notice
from orchestrator.status.records.events import Line
from orchestrator.words import listing, quoted

_NOTICES_A_PLAN = 20
_LOOP_NOTICE_SECONDS = 300  # a loop is cut within moments, which no scrape and no operator would see


class Standing(NamedTuple):
    """How the daemon stood after a pass."""

    role: Role = Role.STARTING
    paused: bool = False
    waiting_for: tuple[str, ...] = ()  # why changes that are due do not go ahead
    awaited: frozenset[str] = frozenset()  # the links for which messages queue
    loops: Mapping[str, float] = {}  # the filters that were lately proven to loop, and when that was last so

    def after(self, situation: Situation, waiting_for: tuple[str, ...]) -> "Standing":
        observed, now = situation.observed, situation.now
        awaited = frozenset("/".join(queue.link) for queue in in_outage(situation) if observed.is_awaited(queue))
        loops = {topic_filter: at for topic_filter, at in self.loops.items() if now < at + _LOOP_NOTICE_SECONDS}
        if observed.role is Role.ACTIVE:
            loops |= dict.fromkeys(sorted(loop.topic_filter for loop in looping(situation).values()), now)
        return Standing(observed.role, observed.paused, waiting_for, awaited, loops)


def of_standing(before: Standing, after: Standing, observed: Observed) -> Iterator[Line]:
    if after.role is Role.ACTIVE and (began := sorted(after.awaited - before.awaited)):
        yield Line(WARNING, f"Messages queue for {listing(began)}, which may have failed; see `bridgewright status`.")
    if after.role is Role.STANDBY and before.role is not Role.STANDBY:
        yield Line(WARNING, f"This daemon stands by and changes nothing, because {why_standby(observed.brokers)}.")
    elif before.role is Role.STANDBY and after.role is not Role.STANDBY:
        yield Line(INFO, "No other daemon is at work now, so this one takes over.")
    if after.paused != before.paused:
        yield Line(INFO, "Changes are paused; the routes stay as they are." if after.paused else "Changes are resumed.")
    if after.waiting_for not in ((), (PAUSED,), before.waiting_for):
        yield Line(WARNING, f"Some routes stay as they are for now, because {listing(after.waiting_for)}.")
    for topic_filter in sorted(after.loops.keys() - before.loops.keys()):
        yield Line(ERROR, f"The bridges that run form a loop for {quoted(topic_filter)}, so our part of it is cut.")


def of_notices(before: Collection[Notice], after: Collection[Notice]) -> Iterator[Line]:
    """The warnings that a plan adds. One about a channel is not repeated when only a count or a name in it changes."""
    told = {(notice.code, notice.channel) for notice in before if notice.channel and not notice.severs}
    new = sorted(notice for notice in set(after).difference(before) if (notice.code, notice.channel) not in told)
    yield from (Line(WARNING, f"{notice.message} {notice.remedy}") for notice in new[:_NOTICES_A_PLAN])
    if rest := new[_NOTICES_A_PLAN:]:
        yield Line(WARNING, f"There are {len(rest)} more warnings; `bridgewright plan` lists them.")
