"""What the drivers that work on a broker's files and processes have in common. Start at `driver.py`.

Each of them provides the two classes here, whose methods block and are run in threads.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import ClassVar

from bridges.connection import Connection, Protocol
from bridges.mosquitto.handwritten.broker_config import BrokerConfig

FILE_NAME = "bridgewright.conf"
RELAY_FILE_NAME, RELAY_QUEUE_NAME = "relay.conf", "mosquitto.db"
RELAY_SAVE_SECONDS = 20  # for a relay to save its queue and end; after that, its last autosave must do
RelayFiles = Callable[[Path, str], Mapping[str, str]]  # what its directory must hold, given that and the relay's user


class Host(ABC):
    """A broker's process, and the files that it sees."""

    expected_errors: ClassVar[tuple[type[Exception], ...]] = ()
    not_running = "the broker is not running"

    def explain(self, error: Exception) -> str:
        return str(error)

    def lock(self) -> bool:
        """As `Driver.lock`."""
        return False

    def unlock(self) -> None:  # noqa: B027 (optional)
        """There is nothing to do on a host that cannot be locked."""

    def open_ports(self) -> Collection[int]:
        """The TCP ports that are open where the broker runs; none if that cannot be told."""
        return ()

    def check_signals(self) -> None:  # noqa: B027 (optional)
        """Raises if it is known that the running broker could not be signalled."""

    def check_writable(self, directory: Path) -> None:  # noqa: B027 (optional)
        """Raises if it is known that our file could not be written there."""

    @abstractmethod
    def is_running(self) -> bool: ...

    @abstractmethod
    def config(self) -> BrokerConfig | None:
        """The broker's whole config; None if no process names one. Raises OSError if a part cannot be read."""

    @abstractmethod
    def read(self, path: Path) -> str: ...

    @abstractmethod
    def is_missing(self, path: Path) -> bool:
        """Whether the broker would fail to open the file."""

    @abstractmethod
    def read_directory(self, directory: Path) -> Mapping[Path, str]:
        """The files in it that a broker would include."""

    @abstractmethod
    def replace(self, directory: Path, files: Mapping[str, str], ours: Collection[str], *, private: bool) -> None:
        """Puts each file in place atomically, in order, then removes the others that match a pattern in `ours`."""

    @abstractmethod
    def check_syntax(self, config: BrokerConfig) -> None:
        """Has Mosquitto 2.1 parse it, if there is one at hand."""

    @abstractmethod
    def signal(self, name: str) -> None: ...

    @abstractmethod
    def restart(self) -> None: ...

    @abstractmethod
    def follow_output(self) -> bool: ...

    @abstractmethod
    def new_output(self) -> bytes: ...


class Relays(ABC):
    """The relays of one broker. Each goes by its connection's name."""

    @abstractmethod
    def configs(self, name: str | None = None) -> list[str]:
        """Of those that run: all, or one."""

    @abstractmethod
    def take_killed(self) -> Collection[str]:
        """As `Review.killed`."""

    @abstractmethod
    def check(self, protocol: Protocol) -> None:
        """Raises if it is known that one could not be started."""

    def try_one(self, protocol: Protocol) -> None:
        """Starts and stops a relay that carries nothing, where that shows more than `check`."""
        self.check(protocol)

    @abstractmethod
    def start(self, connection: Connection, files: RelayFiles) -> None:
        """Does nothing if it runs already."""

    @abstractmethod
    def stop(self, name: str) -> bool:
        """Ends it, and deletes its queue. Returns whether it was running."""

    @abstractmethod
    def shelve(self, name: str) -> None:
        """Has it save its queue and end, and stay so until it is started again."""

    @abstractmethod
    def database(self, name: str) -> tuple[bytes, float]:
        """Has the running relay save its database. Returns that, and the seconds since its first start."""
