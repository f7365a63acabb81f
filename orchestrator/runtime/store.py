"""What the daemon keeps on disk between runs."""

import asyncio
import contextlib
import fcntl
import json
import logging
import os
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import ClassVar, Literal, TypeVar

from pydantic import BaseModel, SerializerFunctionWrapHandler, field_serializer

from bridges.files import write_atomically
from orchestrator.control.state.ledger import Entry, Ledger
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Broker
from orchestrator.fleet.whereabouts import TOKEN_FILE
from orchestrator.observe.snapshot import Marks

log = logging.getLogger(__name__)
FORMAT = 1
_MARK_POLL_SECONDS = 0.5


class _Record(BaseModel, frozen=True):
    file: ClassVar[str]
    format: Literal[1] = 1


class _Connections(_Record, frozen=True):
    file = "connections.json"
    ledger: tuple[Entry, ...]
    # As last seen, so that one that leaves the fleet file can still be cleaned up.
    brokers: dict[str, Broker]

    @field_serializer("ledger", mode="wrap")
    def _with_sets_sorted(self, ledger: tuple[Entry, ...], dump: SerializerFunctionWrapHandler) -> list[object]:
        return [entry | {key: sorted(entry[key]) for key in ("cleared", "held")} for entry in dump(ledger)]


class _Interest(_Record, frozen=True):
    """Apart from the connections, because it can be large and they are saved at every step."""

    file = "interest.json"
    learned: dict[str, list[str]]


_R = TypeVar("_R", bound=_Record)


class Store:
    """Each change is on disk before it is visible here. A save that fails raises, and the old state stands."""

    is_writable = True

    def __init__(self, directory: Path) -> None:
        self.directory, self._saving = directory, asyncio.Lock()
        connections, interest = self._load(_Connections), self._load(_Interest)
        self.ledger = Ledger(connections.ledger if connections else ())
        self.brokers: Mapping[str, Broker] = connections.brokers if connections else {}
        self.learned = {name: frozenset(filters) for name, filters in (interest.learned if interest else {}).items()}

    @property
    def marks(self) -> Marks:
        names = self._mark_files()
        drained, forgotten = (
            frozenset(name.partition(".")[2] for name in names if name.startswith(f"{kind}."))
            for kind in ("drained", "forgotten")
        )
        return Marks("paused" in names, drained, forgotten)

    def mark(self, kind: Literal["paused", "drained", "forgotten"], broker: str = "", *, on: bool) -> None:
        """Any process may do this. The daemon looks at each pass."""
        try:
            self._set_mark_file(f"{kind}.{broker}" if broker else kind, on)
        except OSError as error:
            raise OperationError(f"state_dir {self.directory} cannot be written: {error.strerror}") from None

    async def watch_marks(self, on_change: Callable[[], None]) -> None:
        marks = self.marks
        while True:
            await asyncio.sleep(_MARK_POLL_SECONDS)
            if marks != (marks := self.marks):
                on_change()

    def leave_token(self, token: str) -> None:
        """For commands to question the daemon with. A full disk must not keep the daemon from starting."""
        with contextlib.suppress(OSError):
            write_atomically(self.directory / TOKEN_FILE, token, 0o600, durable=False)

    def erase(self) -> None:
        marks = (name for name in self._mark_files() if name.startswith(("drained.", "forgotten.")))
        for name in (_Connections.file, _Interest.file, TOKEN_FILE, *marks):
            (self.directory / name).unlink(missing_ok=True)
        shutil.rmtree(self.directory / "relays", ignore_errors=True)

    async def commit(self, ledger: Ledger) -> None:
        async with self._saving:
            await self._save_connections(ledger, self.brokers)
            self.ledger = ledger

    async def remember(self, brokers: Mapping[str, Broker], learned: Mapping[str, frozenset[str]]) -> None:
        # A write that has begun goes on in its thread, so the lock is held until it ends, even if we are cancelled.
        async def save() -> None:
            async with self._saving:
                if learned != self.learned:
                    await self._save(
                        _Interest.model_construct(learned={n: sorted(filters) for n, filters in learned.items()})
                    )
                    self.learned = dict(learned)
                if brokers != self.brokers:
                    await self._save_connections(self.ledger, brokers)
                    self.brokers = brokers

        saving = asyncio.ensure_future(save())
        saving.add_done_callback(lambda done: done.cancelled() or done.exception())
        await asyncio.shield(saving)

    async def _save_connections(self, ledger: Ledger, brokers: Mapping[str, Broker]) -> None:
        await self._save(_Connections.model_construct(ledger=tuple(ledger), brokers=dict(brokers)))

    def _mark_files(self) -> Collection[str]:
        try:
            return os.listdir(self.directory)  # noqa: PTH208 (at each pass, and several times as fast)
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            return ()

    def _set_mark_file(self, name: str, on: bool) -> None:
        if on:
            self.directory.mkdir(parents=True, exist_ok=True)
            (self.directory / name).touch()
        else:
            (self.directory / name).unlink(missing_ok=True)

    def _read(self, path: Path) -> bytes:
        return path.read_bytes()

    def _write(self, path: Path, text: str) -> None:
        write_atomically(path, text, 0o600, owner=_owner_for(self.directory))

    def _load(self, kind: type[_R]) -> _R | None:
        path = self.directory / kind.file
        try:
            text = self._read(path)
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
            await asyncio.to_thread(lambda: self._write(path, record.model_dump_json(indent=1)))
        except OSError as error:
            raise OperationError(f"{path} cannot be written: {error.strerror}") from None


class ReadOnlyStore(Store):
    """For a command that only looks: changes stay in memory."""

    is_writable = False

    async def _save(self, record: _Record) -> None:
        return


def _owner_for(directory: Path) -> int | None:
    """Root's `apply` must leave files that the daemon's own user can open afterwards."""
    return directory.stat().st_uid if os.geteuid() == 0 else None


@contextlib.contextmanager
def locked(directory: Path) -> Iterator[Store]:
    """The state, for the one process that may change the fleet."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock = os.fdopen(os.open(directory / "lock", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o644))
        if (owner := _owner_for(directory)) is not None:
            os.fchown(lock.fileno(), owner, -1)
    except OSError as error:
        raise OperationError(f"state_dir {directory} cannot be used: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OperationError(f"another daemon is using {directory}; stop it first") from None
        yield Store(directory)
