"""The daemon's answers to `bridgewright join`."""

import asyncio
import contextlib
import hmac
import logging
import time
from collections.abc import Awaitable, Callable

from aiohttp import web
from pydantic import ValidationError

from bridges.agent.joining import JoinAnswer, JoinRequest, Member, invitation_fault
from bridges.agent.requests import fault_in
from bridges.mqtt.protocol import MqttError
from orchestrator.api.status import trouble
from orchestrator.control.situation import Situation
from orchestrator.diagnosis.acl import acl_lines, least_acl
from orchestrator.diagnosis.doctor import findings_of
from orchestrator.errors import BadInputError, OperationError
from orchestrator.fleet.joined import Joined
from orchestrator.fleet.model import Broker
from orchestrator.observe.claims import LAST_DAEMON
from orchestrator.runtime.daemon import Daemon

log = logging.getLogger(__name__)
_CONFIRM_SECONDS = 45  # a few of Mosquitto's default sys_interval
_LEAVE_SECONDS = 120
_NEW_TOKEN = "run `bridgewright setup` on the daemon's host for a new one"


class Joining:
    """`reread` loads the fleet file again, and raises BadInputError if it is bad."""

    def __init__(self, daemon: Daemon, reread: Callable[[], Awaitable[None]]) -> None:
        self._daemon, self._reread = daemon, reread
        self._changing = asyncio.Lock()

    async def serve(self, http: web.Request) -> web.Response:
        try:
            request = JoinRequest.model_validate_json(await http.read())
            step = {"ask": self._ask, "join": self._join, "confirm": self._confirm, "leave": self._leave}[request.step]
            return web.json_response(text=(await step(request)).model_dump_json())
        except ValidationError as error:
            raise web.HTTPBadRequest(text=f"The daemon cannot use {fault_in(error)}.") from None
        except BadInputError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        except (OperationError, OSError) as error:
            raise web.HTTPConflict(text=str(error)) from None

    @property
    def _joined(self) -> Joined:
        if not (agents := self._daemon.fleet.agents) or not agents.joined:
            raise BadInputError("This daemon lets no host join, because its fleet file has no `agents.joined`.")
        return Joined(agents.joined)

    def _is_own_host(self, request: JoinRequest) -> bool:
        return hmac.compare_digest(
            (self._joined.token_of(request.member.name) or "").encode(), request.agent_token.encode()
        )

    def _admit(self, request: JoinRequest) -> Member | None:
        """Returns what is on record. A host may not change that by itself: its data center decides what it is sent."""
        fleet, member, is_own_host = self._daemon.fleet, request.member, self._is_own_host(request)
        if is_own_host and self._joined.members().get(member.name) == member:
            return member
        if not request.invitation:
            raise BadInputError(f"The daemon has no such record of {member.name}, so give a token; {_NEW_TOKEN}.")
        _, key = fleet.agents_certificate or ("", "")
        if fault := invitation_fault(request.invitation, key, time.time()):
            raise BadInputError(f"The token {fault}; {_NEW_TOKEN}.")
        members = self._joined.members()
        if not is_own_host and member.name in {*members, *self._daemon.registry.monitors}:
            raise BadInputError(f"The fleet has another broker named {member.name}; choose a name with --name.")
        for name, other in fleet.brokers.items():
            if name != member.name and member.inbound and other.inbound and str(other.address) == member.address:
                raise BadInputError(f"{member.address} is the address of {name}; give this broker's with --address.")
        return members.get(member.name)

    async def _ask(self, request: JoinRequest) -> JoinAnswer:
        member, recorded, fleet = request.member, self._admit(request), self._daemon.fleet
        # The fleet file may give it another data center, and that decides what its ACL denies.
        datacenter = (
            fleet.brokers[member.name].datacenter if recorded == member and member.name in fleet.brokers else None
        )
        broker = Broker.model_validate(self._joined.entry(member) | {"datacenter": datacenter or member.datacenter})
        seen = self._daemon.situation().observed.broker(member.name)
        return JoinAnswer(
            acl=tuple(line for each in least_acl(fleet.share, broker) for line in acl_lines(each.account, each.rules)),
            is_served=recorded == member and seen.connected,
            has_plugin=seen.plugin is not None,
        )

    async def _join(self, request: JoinRequest) -> JoinAnswer:
        async with self._changing:
            member, before = request.member, self._admit(request)
            self._joined.add(member, request.agent_token)
            try:
                await self._reread()
            except BadInputError as error:
                self._joined.add(before, request.agent_token) if before else self._joined.erase(member.name)
                raise OperationError(f"With {member.name} the daemon's fleet file would be wrong:\n{error}") from None
        log.info("%s has joined, at %s.", member.name, member.address)
        return JoinAnswer()

    async def _confirm(self, request: JoinRequest) -> JoinAnswer:
        def is_known(now: Situation) -> bool:
            return now.observed.broker(name).connected and now.observed.broker(name).audited

        name = request.member.name
        self._admit(request)
        await self._daemon.until(is_known, _CONFIRM_SECONDS)
        if name not in self._daemon.fleet.brokers:
            raise OperationError(f"{name} is not in the daemon's fleet; run `bridgewright join` again.")
        findings = [each async for each in findings_of(self._daemon, self._daemon.registry.monitors[name])]
        return JoinAnswer(
            is_served=not any(each.result == "failed" for each in findings),
            notes=tuple(
                "\n    ".join([f"{each.result.upper()} {each.check}: {each.text}", *each.lines])
                for each in findings
                if each.result != "ok"
            ),
        )

    async def _leave(self, request: JoinRequest) -> JoinAnswer:
        daemon, name = self._daemon, request.member.name
        async with self._changing:
            if not self._is_own_host(request):
                return JoinAnswer()  # this host is no member, or has left already
            recorded = self._joined.members().get(name)
            self._joined.withdraw(name)
            try:
                await self._clear_our_mark(name)
                await self._reread()
            except BadInputError as error:
                if recorded:
                    self._joined.add(recorded, request.agent_token)
                raise OperationError(f"Without {name} the daemon's fleet file would be wrong:\n{error}") from None
        if not await daemon.until(lambda _: name not in daemon.registry.monitors, _LEAVE_SECONDS):
            cause = trouble(daemon, daemon.situation()) or "it takes long"
            raise OperationError(f"{name} still has connections, because {cause}. Run this again once that is mended.")
        async with self._changing:
            if self._is_own_host(request) and name not in self._joined.members():
                self._joined.erase(name)
        log.info("%s has left.", name)
        return JoinAnswer()

    async def _clear_our_mark(self, name: str) -> None:
        if monitor := self._daemon.registry.monitors.get(name):
            with contextlib.suppress(MqttError):
                await monitor.session.publish(LAST_DAEMON, retain=True)
