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
from orchestrator.control.state.reasons import Kind
from orchestrator.control.state.situation import Situation
from orchestrator.diagnosis.acl import acl_lines, least_acl
from orchestrator.diagnosis.doctor import findings_of
from orchestrator.errors import BadInputError, OperationError
from orchestrator.fleet.joined import Joined, links_in_the_clear
from orchestrator.fleet.model import Broker
from orchestrator.observe.broker.claims import LAST_DAEMON
from orchestrator.runtime.daemon import Daemon

log = logging.getLogger(__name__)
_CONFIRM_SECONDS = 45  # a few of Mosquitto's default sys_interval
_RETRY_SECONDS = 3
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
        if not request.private_network:
            self._refuse_new_links_in_the_clear(member, members.get(member.name))
        return members.get(member.name)

    def _refuse_new_links_in_the_clear(self, member: Member, recorded: Member | None) -> None:
        """Those that its record has allowed already do not count, so a fleet can move to TLS one broker at a time."""
        fleet, name = self._daemon.fleet, member.name
        joining, present = self._broker(member, recorded), fleet.brokers.get(name) if recorded else None
        new = links_in_the_clear(fleet, name, joining) - (
            links_in_the_clear(fleet, name, present) if present else set()
        )
        if new:
            link = min(new, key=lambda link: (link.listener != name, link))
            where = "here" if link.listener == name else f"first on the host of {link.listener}"
            raise BadInputError(
                f"{link.listener} listens without TLS, and {link.dialler} is in another data center, so passwords and "
                f"messages would cross in the clear. To add a TLS listener, run `join TOKEN --tls-port 8883` {where}. "
                "Or add --private-network, if the network between the data centers is private, as a VPN is."
            )

    def _broker(self, member: Member, recorded: Member | None) -> Broker:
        """As it would stand in the fleet. The fleet file may give it another data center than its record does."""
        present = self._daemon.fleet.brokers.get(member.name)
        stays = present and recorded and recorded.datacenter == member.datacenter
        datacenter = present.datacenter if present and stays else member.datacenter
        return Broker.model_validate(self._joined.entry(member) | {"datacenter": datacenter})

    async def _ask(self, request: JoinRequest) -> JoinAnswer:
        member, recorded, fleet = request.member, self._admit(request), self._daemon.fleet
        broker = self._broker(member, recorded)  # its data center decides what its ACL denies
        seen = self._daemon.situation().observed.broker(member.name)
        return JoinAnswer(
            acl=tuple(
                line for needs in least_acl(fleet.share, broker) for line in acl_lines(needs.account, needs.rules)
            ),
            recorded=recorded,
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
        # A failure has the host take everything back. So a broker that has just restarted is given time to settle.
        deadline = time.monotonic() + _CONFIRM_SECONDS
        while True:
            await self._daemon.until(is_known, deadline - time.monotonic())
            if name not in self._daemon.fleet.brokers:
                raise OperationError(f"{name} is not in the daemon's fleet; run `bridgewright join` again.")
            findings = await findings_of(self._daemon, name)
            has_failed = any(finding.result == "failed" for finding in findings)
            if not has_failed or time.monotonic() + _RETRY_SECONDS > deadline:
                break
            await asyncio.sleep(_RETRY_SECONDS)
        return JoinAnswer(
            is_served=not has_failed,
            notes=tuple(
                "\n    ".join([f"{finding.result.upper()} {finding.check}: {finding.text}", *finding.lines])
                for finding in findings
                if finding.result != "ok"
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
            cause = next(iter(daemon.verdict.of(Kind.FAILED)), "it takes long")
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
