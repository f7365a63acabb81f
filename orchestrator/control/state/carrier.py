"""What the control loop asks of a way of carrying topics. `dispatch.py` says which each connection has."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Container, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from bridges.connection import Connection
from orchestrator.control.state.actions import Action, CopyRetained
from orchestrator.control.state.handover import Handover
from orchestrator.control.state.ledger import Ledger
from orchestrator.control.state.reasons import Reason
from orchestrator.control.state.situation import Situation


@dataclass(frozen=True)
class Carrier(ABC):
    """It answers for one situation, and for its own connections alone.

    Connections are started, stopped and replaced in the same way whichever carrier they have. The answers that are not
    abstract suit a carrier that needs nothing more.
    """

    situation: Situation

    # Whether a running connection can be given other topics. If not, it takes a handover.
    reroutes_in_place: ClassVar[bool]
    # Whether a connection replays retained values as it connects, which can overwrite newer ones.
    replays_retained: ClassVar[bool]

    # Which connections are its own, and which of them change together?

    @staticmethod
    @abstractmethod
    def carries(connection: Connection) -> bool: ...

    @staticmethod
    @abstractmethod
    def ties(old: Sequence[Connection], new: Sequence[Connection]) -> Iterator[set[Connection]]:
        """The groups among these, of any carrier, that have to be in one handover."""

    @staticmethod
    @abstractmethod
    def may_circle(connections: Sequence[Connection], adopted: Container[Connection]) -> tuple[Connection, ...]:
        """Those of these, of any carrier, around which its messages could go, with all that they may carry."""

    # What is the next step?

    def amended_ledger(self) -> Ledger:
        return self.situation.ledger

    @abstractmethod
    def actions(self) -> Iterator[Action]: ...

    @abstractmethod
    def copies(self) -> Iterator[CopyRetained]:
        """Those that have yet to succeed before each broker holds the retained values that it is sent."""

    def may_copy(self, copy: CopyRetained) -> bool:
        return True

    # Has it arrived?

    def is_behind_plan(self) -> bool:
        """Whether a running connection has yet to be given its planned topics."""
        return False

    def is_rerouting(self) -> bool:
        """Or has yet to lose its old ones."""
        return False

    def has_work_on(self, broker: str) -> bool:
        return False

    def reasons(self) -> Iterator[Reason]:
        """Why it has not arrived, though all of its connections may be as planned."""
        return iter(())

    # What a handover needs to know.

    def as_in_force(self, connection: Connection) -> Connection:
        """With all the filters that it carries now."""
        return connection

    def may_hold(self, connection: Connection) -> Collection[str]:
        """The filters of all that may be in its queues."""
        return connection.filters

    def as_found(self, connection: Connection) -> Connection:
        """What to record of one that was found running."""
        return connection

    def is_queueing(self, connection: Connection, source: str) -> bool:
        """Whether its staged session on this end takes all that it is to carry."""
        return True

    @abstractmethod
    def queues_while_failed(self, connection: Connection, source: str) -> bool:
        """Whether this end is seen to keep messages for it, though it does not work."""

    def may_redial(self, connection: Connection) -> bool:
        """Whether it would be accepted with its new settings."""
        return True

    def still_needs(self, handover: Handover) -> bool:
        """Whether connections that go with nothing in their place must wait for routes on other links."""
        return False
