"""What the daemon keeps on disk between runs."""

import asyncio
import contextlib
import fcntl
import json
import logging
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import ClassVar, Literal, TypeVar

from pydantic import BaseModel

from bridges.files import write_atomically
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Broker
from orchestrator.rollout.ledger import Entry, Ledger

log = logging.getLogger(__name__)
FORMAT = 1
TOKEN_FILE = "token"
_PAUSED = "paused"


class _Record(BaseModel, frozen=True):
    file: ClassVar[str]
    format: Literal[1] = 1


class _Connections(_Record, frozen=True):
    file = "connections.json"
    ledger: tuple[Entry, ...]
    # As last seen, so that one that leaves the fleet file can still be cleaned up.
    brokers: dict[str, Broker]


class _Interest(_Record, frozen=True):
    """Apart from the connections, because it can be large and they are saved at every step."""

    file = "interest.json"
    learned: dict[str, list[str]]


_R = TypeVar("_R", bound=_Record)


class State:
    """Each change is on disk before it is visible here. A save that fails raises, and the old state stands."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        connections, interest = self._load(_Connections), self._load(_Interest)
        self.ledger = Ledger(connections.ledger if connections else ())
        self.brokers: Mapping[str, Broker] = connections.brokers if connections else {}
        self.learned = {name: frozenset(each) for name, each in (interest.learned if interest else {}).items()}

    @property
    def paused(self) -> bool:
        return (self.directory / _PAUSED).exists()

    def set_paused(self, paused: bool) -> None:
        """Any process may do this. The daemon looks at each cycle."""
        try:
            if paused:
                self.directory.mkdir(parents=True, exist_ok=True)
                (self.directory / _PAUSED).touch()
            else:
                (self.directory / _PAUSED).unlink(missing_ok=True)
        except OSError as error:
            raise OperationError(f"state_dir {self.directory} cannot be written: {error.strerror}") from None

    def leave_token(self, token: str) -> None:
        """For commands to question the daemon with. A full disk must not keep the daemon from starting."""
        with contextlib.suppress(OSError):
            write_atomically(self.directory / TOKEN_FILE, token, 0o600, durable=False)

    def erase(self) -> None:
        for name in (_Connections.file, _Interest.file, TOKEN_FILE):
            (self.directory / name).unlink(missing_ok=True)
        shutil.rmtree(self.directory / "relays", ignore_errors=True)

    async def commit(self, ledger: Ledger) -> None:
        if ledger != self.ledger:
            await self._save(_Connections(ledger=tuple(ledger), brokers=dict(self.brokers)))
        self.ledger = ledger

    async def remember(self, brokers: Mapping[str, Broker], learned: Mapping[str, frozenset[str]]) -> None:
        if learned != self.learned:
            await self._save(_Interest.model_construct(learned={n: list(each) for n, each in learned.items()}))
            self.learned = dict(learned)
        if brokers != self.brokers:
            await self._save(_Connections(ledger=tuple(self.ledger), brokers=dict(brokers)))
            self.brokers = brokers

    def _load(self, kind: type[_R]) -> _R | None:
        path = self.directory / kind.file
        try:
            text = path.read_bytes()
            data = json.loads(text)
            if isinstance(data, dict) and isinstance(data.get("format"), int) and data["format"] > FORMAT:
                raise OperationError(f"{path} was written by a later release; upgrade Bridgewright")
            return kind.model_validate_json(text)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise OperationError(f"{path} cannot be read: {error.strerror}") from None
        except (ValueError, RecursionError):
            log.warning("%s is damaged; going by the brokers and their files instead.", path)
            return None

    async def _save(self, record: _Record) -> None:
        path = self.directory / record.file
        try:
            await asyncio.to_thread(lambda: write_atomically(path, record.model_dump_json(indent=1), 0o600))
        except OSError as error:
            raise OperationError(f"{path} cannot be written: {error.strerror}") from None


class Unsaved(State):
    """For a command that only looks: changes stay in memory."""

    async def _save(self, record: _Record) -> None:
        return


@contextlib.contextmanager
def locked(directory: Path) -> Iterator[State]:
    """The state, for the one process that may change the fleet."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock = (directory / "lock").open("a+")
    except OSError as error:
        raise OperationError(f"state_dir {directory} cannot be used: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OperationError(f"another daemon is using {directory}; stop it first") from None
        yield State(directory)
