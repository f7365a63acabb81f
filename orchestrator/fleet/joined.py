"""The brokers that have joined by `bridgewright join`. Each has a directory, with its record and its secrets."""

import shutil
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from bridges.agent.joining import BRIDGE_USER, DAEMON_USER, Member, password_of
from bridges.agent.requests import fault_in
from bridges.files import remove_durably, write_atomically
from orchestrator.fleet.model import Broker, Fleet
from orchestrator.fleet.text import FleetError, Mistake, read_text

_RECORD, _TOKEN, _CA = "broker.json", "agent.token", "ca.pem"


class Joined:
    def __init__(self, directory: Path) -> None:
        self._directory = directory.absolute()

    def members(self) -> dict[str, Member]:
        """Raises FleetError if any cannot be read, for a broker that is passed over would lose its routes."""
        try:
            records = [home / _RECORD for home in sorted(self._directory.iterdir()) if (home / _RECORD).exists()]
        except OSError as error:
            path = Path(error.filename or self._directory)
            raise FleetError(Mistake(path, 0, f"cannot be read ({error.strerror}); see `agents.joined`")) from None
        return {file.parent.name: _read_record(file) for file in records}

    def token_of(self, name: str) -> str | None:
        """A broker that is leaving keeps its secrets until its connections are gone."""
        path = self._directory / name / _TOKEN
        return read_text(path).strip() if path.exists() else None

    def entry(self, member: Member) -> dict[str, Any]:
        """As it would stand in a fleet file."""
        home = self._directory / member.name
        security: dict[str, Any] = {"tls": {"ca": str(home / _CA)}} if member.ca else {}
        if member.has_accounts:
            daemon, bridges = (
                {"username": user, "password": {"file": str(home / f"{user}.password")}}
                for user in (DAEMON_USER, BRIDGE_USER)
            )
            security |= daemon | {"bridges": bridges}
        apply = {"driver": "agent", "token": {"file": str(home / _TOKEN)}}
        return member.model_dump(include={"datacenter", "address", "inbound"}) | {"security": security, "apply": apply}

    def add(self, member: Member, agent_token: str) -> None:
        """The record comes last, so that a crash leaves no broker without its secrets."""
        (home := self._directory / member.name).mkdir(exist_ok=True)
        home.chmod(0o755)  # `status` reads the records as any user
        write_atomically(home / _TOKEN, agent_token + "\n", 0o600)
        for user in (DAEMON_USER, BRIDGE_USER) if member.has_accounts else ():
            write_atomically(home / f"{user}.password", password_of(user, agent_token) + "\n", 0o600)
        if member.ca:
            write_atomically(home / _CA, member.ca)
        write_atomically(home / _RECORD, member.model_dump_json(indent=1) + "\n")

    def withdraw(self, name: str) -> None:
        remove_durably(self._directory / name / _RECORD)

    def erase(self, name: str) -> None:
        shutil.rmtree(self._directory / name, ignore_errors=True)


def _read_record(path: Path) -> Member:
    fix = "restore it, or delete it and run `bridgewright join` with a new token on that host"
    try:
        member = Member.model_validate_json(read_text(path))
    except ValidationError as error:
        raise FleetError(Mistake(path, 0, f"is damaged ({fault_in(error)}); {fix}")) from None
    if member.name != path.parent.name:
        raise FleetError(Mistake(path, 0, f"describes {member.name}; give its directory that name"))
    return member


class ClearLink(NamedTuple):
    """A link between data centers on which passwords and messages would cross without TLS."""

    dialler: str
    listener: str
    address: str  # of the listener


def links_in_the_clear(fleet: Fleet, name: str, broker: Broker) -> set[ClearLink]:
    """Those that a plan could give the broker, if it stood in the fleet under that name."""
    fleet = fleet.model_copy(update={"brokers": {**fleet.brokers, name: broker}})
    far = [peer for peer, other in fleet.brokers.items() if other.datacenter != broker.datacenter]
    ways = [way for peer in far if not fleet.forbids(name, peer) for way in ((name, peer), (peer, name))]
    return {
        ClearLink(dialler, listener, str(fleet.brokers[listener].address))
        for dialler, listener in ways
        if _listens_in_the_clear(fleet.brokers[listener])
    }


def _listens_in_the_clear(broker: Broker) -> bool:
    return broker.inbound and not (broker.security and broker.security.of_bridges.tls)
