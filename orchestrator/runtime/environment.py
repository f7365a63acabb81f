"""All that the daemon needs of the world, apart from its store and the event loop's clock.

`system.py` provides it on a real machine, and the simulation in virtual time.
"""

from typing import Protocol

from bridges.address import Address
from bridges.drivers import AccessTo, Driver
from bridges.mqtt.protocol import Connect
from orchestrator.fleet.model import Broker, Credentials, Fleet
from orchestrator.planning.plan import Plan
from orchestrator.planning.view import View


class Environment(Protocol):
    @property
    def where(self) -> str:
        """How another daemon's operator can find this one."""

    def run_id(self) -> str:
        """Letters and digits that differ at each call. An earlier call's should sort first."""

    def token(self) -> str:
        """Random hexadecimal digits."""

    def reconfigure(self, fleet: Fleet) -> None: ...

    def connector(self, name: str, broker: Broker, credentials: Credentials) -> Connect: ...

    def driver(self, name: str, broker: Broker, access_to: AccessTo) -> Driver | None:
        """None if the broker's entry has no `apply`."""

    def forget(self, name: str) -> None:
        """The broker is no longer watched."""

    async def aliases(self, address: Address) -> frozenset[Address]:
        """The address, and each numeric one that DNS gives for it."""

    async def plan(self, fleet: Fleet, view: View) -> Plan: ...
