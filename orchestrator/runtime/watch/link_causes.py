"""Finds out why a link is down. A bridge reports only that it is, so its login is tried from its host."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from bridges.connection import Connection, Mode
from bridges.drivers import DriverError
from bridges.mqtt.causes import remedy_for
from orchestrator.control.state.situation import Situation
from orchestrator.control.watch.links import due_login_tests
from orchestrator.observe.snapshot import Link
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.waiting import all_of

_LOOK_SECONDS = 1
_RETRY_SECONDS = 10
_MOST_AT_ONCE = 20
_LOGIN_REMEDY = "Make `security` in the fleet file agree with that broker's accounts, and send the daemon SIGHUP."


class Cause(NamedTuple):
    text: str  # a clause
    remedy: str


class LinkCauses:
    def __init__(self, registry: BrokerRegistry, situation: Callable[[], Situation], wake: Callable[[], None]) -> None:
        self._registry, self._situation, self._wake = registry, situation, wake
        self._causes: dict[Connection, Cause | None] = {}

    @property
    def found(self) -> dict[Link, Cause]:
        return {connection.link: cause for connection, cause in self._causes.items() if cause}

    async def run(self) -> None:
        due_at: dict[Connection, float] = {}
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            situation, before = self._situation(), self.found
            down = due_login_tests(situation)
            # One that is down at a single look is most often just redialling.
            due_at = {connection: due_at.get(connection, situation.now + _LOOK_SECONDS) for connection in down}
            self._causes = {connection: self._causes.get(connection) for connection in down}
            due = sorted(
                (connection for connection in down if due_at[connection] <= situation.now), key=due_at.__getitem__
            )[:_MOST_AT_ONCE]
            due_at |= dict.fromkeys(due, situation.now + _RETRY_SECONDS)
            causes = await all_of(why_down(connection, self._registry) for connection in due)
            self._causes.update(zip(due, causes, strict=True))
            if self.found != before:
                self._wake()


async def why_down(connection: Connection, registry: BrokerRegistry) -> Cause | None:
    """None if nothing is found but that it is down."""
    owner, peer = map(registry.monitor, connection.ends)
    if not owner or not peer:
        return None
    # A relay logs in to its own broker too.
    targets = (peer, owner) if connection.mode is Mode.RELAY else (peer,)
    now = asyncio.get_running_loop().time()
    for target in targets:
        if target.observer.refused_logins.names(connection.name, now):
            return Cause(f"{target.name} refuses the bridge's user name or password", _LOGIN_REMEDY)
    try:
        await owner.driver.try_login(peer.name, connection.peer_address)
    except DriverError as error:
        text = f"{owner.name} cannot log in to {peer.name} at {connection.peer_address}: {error}"
        return Cause(text, remedy_for(str(error)))
    for target in targets:
        if target.observer.refused_logins.has_nameless(now):
            return Cause(f"{target.name} keeps refusing a user name or password, probably the bridge's", _LOGIN_REMEDY)
    return None
