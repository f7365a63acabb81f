"""Why a change has to wait."""

from collections.abc import Callable

from bridges.connection import Connection, Mode
from orchestrator.daemon.health import Health
from orchestrator.rollout.ledger import Ledger, Phase
from orchestrator.rollout.probes import Hosts, is_down
from orchestrator.rollout.steps import Handover
from orchestrator.words import listing

PAUSED = "changes are paused"


class Obstacles:
    """The fleet as it is at this moment, for judging each handover by."""

    def __init__(
        self, ledger: Ledger, hosts: Hosts, health: Health, is_looping: Callable[[Connection], bool], *, paused: bool
    ) -> None:
        self._is_looping, self._paused = is_looping, paused
        self.unknown_owners: list[str] = []
        self._away = {name for name, host in hosts.items() if not host.connected} - health.missing
        self._faltering = {c for c in ledger.having(Phase.LIVE) if is_down(c, hosts) and not health.written_off(c)}

    def to(self, handover: Handover) -> str | None:
        if any(map(self._is_looping, handover.old)):
            return None
        if self._paused:
            return PAUSED
        if handover.new and self.unknown_owners:
            return f"{listing(self.unknown_owners)} has bridges of ours that cannot be read, and might close a loop"
        if handover.old and (ends := self._away.intersection(end for c in handover.connections for end in c.ends)):
            return f"{listing(sorted(ends))} cannot be reached"
        reloaded = {each.owner for each in handover.connections if each.mode is Mode.RELOAD}
        at_risk = [c for c in self._faltering if c in handover.old or (c.queues_on_owner and c.owner in reloaded)]
        if links := sorted({"/".join(each.link) for each in at_risk if each.filters}):
            return f"{listing(links)} is down, and what is queued for it would be lost"
        return None
