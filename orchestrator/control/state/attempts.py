"""Which actions are running, and how the finished ones went. It is not saved: after a restart, steps are repeated."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple, TypeVar

from bridges.connection import names_of
from orchestrator.control.state.actions import (
    Action,
    Check,
    Clear,
    CopyRetained,
    End,
    Flush,
    HandoverStep,
    HostAction,
    Inspect,
    Probe,
    Refetch,
    Release,
    SessionAction,
    SetTable,
    Stage,
    StageDetour,
    Start,
    Stop,
    Unsubscribe,
)
from orchestrator.control.state.handover import Handover, State
from orchestrator.control.state.ledger import Ledger, Phase
from orchestrator.observe.snapshot import Link

_LONGEST_BACKOFF = 30
_FORGET_SECONDS = 600
_A = TypeVar("_A")
_STAGED = Phase.DETOUR, Phase.ARRIVING


class Step(StrEnum):
    """The values are those of the `step` label of the metric of failures."""

    READ = "read"
    CHECK = "check"
    STAGE = "stage"
    FLUSH = "drain"
    STOP = "stop"
    START = "start"
    CLEAR = "clear"
    TABLE = "order"
    COPY = "copy"


_STEP_OF = {Inspect: Step.READ, Stop: Step.STOP, Start: Step.START, SetTable: Step.TABLE}


class Key(NamedTuple):
    """What a backoff is kept for. A new plan changes none of these, so it does not cut a backoff short."""

    step: Step
    broker: str
    connection: str = ""


class Failure(NamedTuple):
    key: Key
    text: str  # empty if the cause is that a broker went out of reach, which is reported anyway
    at: float = 0
    in_a_row: int = 1

    @property
    def retry_at(self) -> float:
        return self.at + min(1 << min(self.in_a_row - 1, 5), _LONGEST_BACKOFF)


class Progress(NamedTuple):
    """Of a handover."""

    state: State
    at: float  # when its last step ended
    unflushed: frozenset[str] = frozenset()  # as in `Flush`
    staged: tuple[End, ...] = ()  # as in `Stage`


def keys_of(action: Action) -> Iterator[Key]:
    """The failures that the action can have, and that its success puts an end to."""
    match action:
        case Inspect() | Stop() | Start() | SetTable():
            yield Key(_STEP_OF[type(action)], action.broker)
        case Probe():
            yield Key(Step.START, action.connection.owner, action.connection.name)
        case Clear():
            yield Key(Step.CLEAR, action.broker, action.name)
        case StageDetour() | Unsubscribe() | Refetch():
            yield Key(Step.STAGE, action.broker, action.connection.name)
        case Release():
            yield from (Key(Step.FLUSH, source) for _, source in action.routes)
        case CopyRetained():
            yield Key(Step.COPY, action.source, action.connection.name)
        case Check():
            yield from (Key(Step.CHECK, owner) for owner in action.futures)
            yield from (Key(Step.CHECK, connection.owner, connection.name) for connection in action.untried)
        case Stage():
            yield from (Key(Step.STAGE, broker) for _, broker in action.ends)
        case Flush():
            yield from (Key(Step.FLUSH, connection.owner, connection.name) for connection in action.handover.old[:1])


@dataclass(frozen=True)
class Attempts:
    running: Mapping[Action, float] = field(default_factory=dict)  # each with the time at which it began
    handovers: Mapping[Handover, Progress] = field(default_factory=dict)  # from `Check` until after `Finish`
    failures: Mapping[Key, Failure] = field(default_factory=dict)
    started: Mapping[str, float] = field(default_factory=dict)  # when we last started each connection
    proven: frozenset[str] = frozenset()  # a probe has crossed them since
    cleared: frozenset[tuple[str, str]] = frozenset()  # by connection and broker
    staged: Mapping[tuple[str, str], float] = field(default_factory=dict)  # when each `StageDetour` last succeeded
    refetched: Mapping[tuple[str, str], float] = field(default_factory=dict)  # likewise each `Refetch`
    unsubscribed: Mapping[tuple[str, str], float] = field(default_factory=dict)  # and each `Unsubscribe`
    released: Mapping[tuple[Link, str], frozenset[str]] = field(default_factory=dict)  # old routes, by link and source
    copied: Mapping[tuple[str, str], CopyRetained] = field(default_factory=dict)  # the last, by connection and source
    copied_at: Mapping[tuple[str, str], float] = field(default_factory=dict)  # when that ended

    def begun(self, actions: Sequence[Action], now: float) -> "Attempts":
        opened = {check.handover: Progress(State.ENTERED, now) for check in actions if isinstance(check, Check)}
        renewed = {connection.name for action in actions if isinstance(action, Start) for connection in action.coming}
        renewed |= {connection.name for handover in opened for connection in handover.new}
        renewed |= {action.connection.name for action in actions if isinstance(action, StageDetour)}
        return replace(
            self,
            running={**self.running, **dict.fromkeys(actions, now)},
            handovers={**self.handovers, **opened},
            proven=self.proven - renewed,
            cleared=frozenset(end for end in self.cleared if end[0] not in renewed),
        )

    def ended(self, action: Action, failures: Sequence[Failure], now: float) -> "Attempts":
        running = dict(self.running)
        del running[action]
        after = replace(self, running=running, failures=self._failures_after(action, failures, now))
        if not isinstance(action, HandoverStep):
            return after if failures else after._succeeded(action, now)
        unflushed = action.unflushed if isinstance(action, Flush) else frozenset()
        staged = action.ends if isinstance(action, Stage) else ()
        progress = Progress(State.GIVEN_UP if failures else action.leads_to, now, unflushed, staged)
        handovers = {**self.handovers, action.handover: progress}
        if progress.state is State.ENDED:
            del handovers[action.handover]
        return replace(after, handovers=handovers)

    def state_of(self, handover: Handover) -> State:
        return self.handovers[handover].state if handover in self.handovers else State.ENTERED

    def _succeeded(self, action: Action, now: float) -> "Attempts":
        match action:
            case Start():
                return replace(self, started={**self.started, **{connection.name: now for connection in action.coming}})
            case Probe():
                return replace(self, proven=self.proven | {action.connection.name})
            case Clear():
                return replace(self, cleared=self.cleared | {(action.name, action.broker)})
            case StageDetour():
                return replace(self, staged={**self.staged, (action.connection.name, action.broker): now})
            case Unsubscribe():
                return replace(self, unsubscribed={**self.unsubscribed, (action.connection.name, action.broker): now})
            case Refetch():
                return replace(self, refetched={**self.refetched, (action.connection.name, action.broker): now})
            case Release():
                released = dict(self.released)
                for (connection, source), filters in action.routes.items():
                    released[connection.link, source] = filters.union(released.get((connection.link, source), ()))
                return replace(self, released=released)
            case CopyRetained():
                end = action.connection.name, action.source
                return replace(self, copied={**self.copied, end: action}, copied_at={**self.copied_at, end: now})
        return self

    def limited_to(self, ledger: Ledger) -> "Attempts":
        copied = ((end, copy) for end, copy in self.copied.items() if end[0] in ledger)
        stranded = names_of(ledger.having(Phase.STRANDED))
        return replace(
            self,
            started={name: moment for name, moment in self.started.items() if name in ledger},
            proven=frozenset(name for name in self.proven - stranded if name in ledger),
            cleared=frozenset(end for end in self.cleared if end[0] in ledger),
            staged={end: at for end, at in self.staged.items() if ledger.phase_of(end[0]) in _STAGED},
            refetched={end: at for end, at in self.refetched.items() if end[0] in ledger},
            unsubscribed={end: at for end, at in self.unsubscribed.items() if end[0] in stranded},
            copied={end: copy.within(ledger[end[0]].connection) for end, copy in copied},
            copied_at={end: at for end, at in self.copied_at.items() if end[0] in ledger},
        )

    def without_failures(self) -> "Attempts":
        return replace(self, failures={})

    def changing_since(self) -> float | None:
        """When the latest step of any change began or ended; None if no change is in progress."""
        steps = [moment for action, moment in self.running.items() if not isinstance(action, Inspect)]
        return max([*steps, *(progress.at for progress in self.handovers.values())], default=None)

    @cached_property
    def on_host(self) -> Mapping[str, HostAction]:
        return {action.broker: action for action in self.running if isinstance(action, HostAction)}

    @cached_property
    def in_a_step(self) -> frozenset[Handover]:
        return frozenset(step.handover for step in self.of_kind(HandoverStep))

    @cached_property
    def probing(self) -> frozenset[str]:
        return names_of(probe.connection for probe in self.of_kind(Probe))

    @cached_property
    def starting(self) -> frozenset[str]:
        return names_of(coming for start in self.of_kind(Start) for coming in start.coming)

    @cached_property
    def setting_tables(self) -> frozenset[str]:
        return frozenset(action.broker for action in self.of_kind(SetTable))

    @cached_property
    def copying(self) -> frozenset[tuple[str, str]]:
        return frozenset((copy.connection.name, copy.source) for copy in self.of_kind(CopyRetained))

    @cached_property
    def in_session(self) -> frozenset[tuple[str, str]]:
        """By connection and broker, the client ids that we are using outside a handover."""
        borrowed = {
            (action.connection.name, action.broker) for action in self.running if isinstance(action, SessionAction)
        }
        return frozenset(borrowed.union((clear.name, clear.broker) for clear in self.of_kind(Clear)))

    def of_kind(self, kind: type[_A]) -> list[_A]:
        """Those that are running."""
        return [action for action in self.running if isinstance(action, kind)]

    @cached_property
    def handed_over(self) -> frozenset[str]:
        """The connections of all handovers that have begun and not finished."""
        return frozenset().union(*(handover.names for handover in self.handovers))

    def _failures_after(self, action: Action, failures: Sequence[Failure], now: float) -> Mapping[Key, Failure]:
        if not failures and not self.failures:
            return self.failures
        own = set(keys_of(action))
        kept = {
            key: failure
            for key, failure in self.failures.items()
            if key not in own and now < failure.at + _FORGET_SECONDS
        }
        for failure in failures:
            earlier = self.failures.get(failure.key)
            kept[failure.key] = failure._replace(at=now, in_a_row=earlier.in_a_row + 1 if earlier else 1)
        return kept
