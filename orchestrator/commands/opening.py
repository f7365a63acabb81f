"""What every command does before it changes or reports anything."""

import contextlib
from collections.abc import AsyncIterator

from orchestrator.control.replanning.inputs import FIRST_AUDIT_SECONDS
from orchestrator.control.role import why_standby
from orchestrator.control.state.situation import Situation
from orchestrator.diagnosis.doctor import is_audited
from orchestrator.errors import BadInputError, OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.runtime.daemon import Daemon, watching
from orchestrator.runtime.store import ReadOnlyStore, locked
from orchestrator.runtime.system import system_for

_FIRST_CONTACT_SECONDS = 30  # a broker that is silent fails well before


@contextlib.asynccontextmanager
async def opened(fleet: Fleet, *, read_only: bool = False) -> AsyncIterator[Daemon]:
    """A daemon on this machine, which so far only watches."""
    with contextlib.nullcontext(ReadOnlyStore(fleet.state_dir)) if read_only else locked(fleet.state_dir) as store:
        async with system_for(fleet, needs_agents=not read_only) as system, watching(fleet, store, system) as daemon:
            yield daemon


async def first_contact(daemon: Daemon) -> None:
    """Waits until each broker has answered or failed to. Raises on a broker that is listed twice."""
    await daemon.until(lambda now: all(b.has_answered for b in now.observed.brokers.values()), _FIRST_CONTACT_SECONDS)
    entries = daemon.registry.entries
    for one, other in daemon.registry.twins:
        raise BadInputError(
            f"brokers.{one} at {entries[one].address} and brokers.{other} at {entries[other].address} "
            "are one broker; remove one entry. Nothing was changed."
        )


async def first_look(daemon: Daemon) -> None:
    """Waits until there is all that can be known: each host has been read, and each table compared with the counts."""
    await first_contact(daemon)
    await daemon.plans.latency.measure()
    await daemon.until(is_audited, FIRST_AUDIT_SECONDS)
    await daemon.until(daemon.plans.has_seen_enough, _FIRST_CONTACT_SECONDS)


async def refuse_rivals(daemon: Daemon) -> None:
    """A claim that nobody answers for is left over from a crash, and is dropped within seconds."""
    await daemon.until(lambda now: has_rival(now) or not any(b.rivals for b in now.observed.brokers.values()))
    if has_rival(situation := daemon.situation()):
        raise OperationError(f"{why_standby(situation.observed.brokers)}; stop it first")


def has_rival(situation: Situation) -> bool:
    return any(rival.answers for broker in situation.observed.brokers.values() for rival in broker.rivals)
