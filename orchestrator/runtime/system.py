"""The environment on a real machine: TCP, the drivers, DNS, randomness and the planner's process."""

import asyncio
import contextlib
import ipaddress
import os
import secrets
import socket
import time
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from bridges.access import Endpoint
from bridges.address import Address
from bridges.agent.gateway import Gateway
from bridges.connection import NAME
from bridges.drivers import AccessTo, Driver
from bridges.drivers.agent import AgentDriver
from bridges.drivers.local.driver import LocalDriver, LocalPaths
from bridges.mqtt.client import connect
from bridges.mqtt.protocol import Connect, MqttError, Session
from bridges.mqtt.retained import FILLER_IDS
from orchestrator.control.watch.resting import keepalive_at_rest
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Broker, Credentials, Fleet
from orchestrator.planning.plan import Plan
from orchestrator.planning.view import View
from orchestrator.runtime.worker import Planner

_LOOKUP_SECONDS = 2
# A connect to a broker that does not answer holds a thread until it times out, and so does a driver that hangs.
_THREADS_A_BROKER, _SPARE_THREADS = 3, 32


class System:
    def __init__(self, fleet: Fleet) -> None:
        self.gateway, self.planner = Gateway(), Planner()
        self.where = f"{socket.gethostname()}, process {os.getpid()}"
        self._relay_root = fleet.state_dir / "relays"

    def run_id(self) -> str:
        return f"{time.time_ns():020}{secrets.token_hex(4)}"

    def token(self) -> str:
        return secrets.token_hex(6)

    def connector(self, name: str, broker: Broker, credentials: Credentials) -> Connect:
        self.gateway.set_token(name, credentials.token)
        through_agent = broker.apply and broker.apply.driver == "agent"
        dial = partial(self.gateway.dial, name) if through_agent else None

        @contextlib.asynccontextmanager
        async def connect_as(client_id: str, *arguments: Any, **options: Any) -> AsyncIterator[Session]:
            # A bridge's session is made under the bridge's account, so that the same access rules fill and empty it.
            is_bridge = NAME.fullmatch(client_id) or client_id.startswith(FILLER_IDS)
            access = credentials.of_bridges if is_bridge else credentials.access
            try:
                async with connect(Endpoint(broker.address, access, dial), client_id, *arguments, **options) as session:
                    yield session
            except MqttError:
                if cause := self.gateway.why_not_dialled(name):
                    raise MqttError(cause) from None
                raise

        return connect_as

    def driver(self, name: str, broker: Broker, access_to: AccessTo) -> Driver | None:
        if (apply := broker.apply) is None:
            return None
        if apply.driver == "agent":
            return AgentDriver(name, self.gateway, access_to, apply.mode)
        if apply.driver == "docker":
            from bridges.drivers.docker.driver import DockerDriver
            from bridges.drivers.docker.selector import Selector

            selector = Selector(apply.container, apply.project, apply.service)
            return DockerDriver(name, broker.address_for(broker), access_to, selector, apply.include_dir, apply.mode)
        given = apply.include_dir, apply.pid_file, apply.stdout, apply.mosquitto, apply.restart_command
        return LocalDriver(name, broker.address, access_to, LocalPaths(self._relay_root / name, *given), apply.mode)

    def forget(self, name: str) -> None:
        self.gateway.set_token(name, None)

    async def aliases(self, address: Address) -> frozenset[Address]:
        names = {address.host}
        with contextlib.suppress(OSError, UnicodeError, TimeoutError):
            async with asyncio.timeout(_LOOKUP_SECONDS):
                found = await asyncio.get_running_loop().getaddrinfo(address.host, None, type=socket.SOCK_STREAM)
            numeric = [ipaddress.ip_address(entry[4][0]) for entry in found]
            names |= {"localhost" if str(number) in ("127.0.0.1", "::1") else str(number) for number in numeric}
        return frozenset(Address(name, address.port) for name in names)

    async def plan(self, fleet: Fleet, view: View) -> Plan:
        return await self.planner.plan(fleet, view)

    def reconfigure(self, fleet: Fleet) -> None:
        if fleet.agents_certificate:
            self.gateway.use_certificate(*fleet.agents_certificate)
        for name, broker in fleet.brokers.items():
            self.gateway.set_keepalive(name, keepalive_at_rest(broker, fleet))


@contextlib.asynccontextmanager
async def system_for(fleet: Fleet, *, needs_agents: bool) -> AsyncIterator[System]:
    """A command that only looks does without the agents if a running daemon has their port."""
    threads = _THREADS_A_BROKER * len(fleet.brokers) + _SPARE_THREADS
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(threads))
    system = System(fleet)
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(system.planner.close)
        if fleet.agents and fleet.agents_certificate:
            system.reconfigure(fleet)
            try:
                await stack.enter_async_context(system.gateway.serving(fleet.agents.listen))
            except OSError as error:
                if needs_agents:
                    raise OperationError(
                        f"cannot listen on {fleet.agents.listen} ({error.strerror}); "
                        "stop the daemon that does, or change `agents.listen`"
                    ) from None
        yield system
