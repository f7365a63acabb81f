"""How daemons find each other, so that only one changes the fleet.

Before a daemon changes anything, it leaves a retained claim on each broker, which its will deletes. It is subscribed
to all claims by then, and a broker handles messages in one order. So of two daemons that claim one broker, at least
one sees the other. `control/role.py` decides who gives way.

A broker that crashes can restore a claim whose will was never sent. So a rival is greeted, and a daemon that holds a
claim answers greetings. One that stays silent for longer than its broker would keep its connection is gone.
"""

from dataclasses import dataclass, field

from bridges.topics.filters import OWN_ROOT
from orchestrator.observe.snapshot import Rival
from orchestrator.observe.stalls import Stalls

HELLO = f"{OWN_ROOT}/hello"
CLAIM = OWN_ROOT + "/daemon/{}"
LAST_DAEMON = f"{OWN_ROOT}/last-daemon"  # retained, and outlives the claim
SILENCE_SECONDS = 9  # a broker ends a silent connection of ours after 7.5 s
_ALREADY_HERE = "already-here"
_MOST_RIVALS = 16


@dataclass
class Identity:
    """One run of a daemon or a command, shared by its connections to all brokers."""

    run: str
    where: str
    read_only: bool
    claiming: bool = False
    twins: set[tuple[str, str]] = field(default_factory=set)  # entries of the fleet file that lead to one broker
    interruptions: int = 0  # how often we have found that another daemon had claimed a broker after us
    stalls: Stalls = field(default_factory=Stalls)


class Claims:
    """The claims on one broker, during one connection to it."""

    def __init__(self, broker: str, identity: Identity) -> None:
        self._broker, self._identity = broker, identity
        self.topic = CLAIM.format(identity.run)
        self.sent = self.answered = self.echoed = False  # of our own claim; access rules may refuse the echo
        self.knew_a_daemon = False  # before this connection; if not, the broker may have lost its retained values
        self.greeted_by: list[str] = []  # runs that wait for our answer
        self._rivals: dict[str, tuple[Rival, float]] = {}  # each with the time of its last sign of life

    @property
    def rivals(self) -> tuple[Rival, ...]:
        return tuple(rival for rival, _ in self._rivals.values())

    @property
    def greeting(self) -> bytes:
        role = "onlooker" if self._identity.read_only else "daemon"
        return f"{role} {self._identity.run} {self._broker}".encode()

    def answer_to(self, run: str) -> bytes:
        return f"{_ALREADY_HERE} {run} {self._identity.run}".encode()

    def on_claim(self, topic: str, payload: bytes, now: float) -> None:
        run = topic.rpartition("/")[2]
        if topic == self.topic:
            # The will of an earlier connection of ours can delete the claim. It is then sent again.
            self.echoed = bool(payload)
            self.sent &= bool(payload)
        elif not payload:
            self._rivals.pop(run, None)
        elif run not in self._rivals and not self._identity.read_only:
            self._note(Rival(run, payload[:200].decode(errors="replace"), answers=False), now)

    def on_last_daemon(self, payload: bytes) -> None:
        self.knew_a_daemon |= bool(payload) and not self.sent
        if payload and payload != self._identity.run.encode():
            self._identity.interruptions += 1

    def on_hello(self, payload: bytes, now: float) -> None:
        identity = self._identity
        role, run, detail = [*payload[:300].decode(errors="replace").split(" ", 2), "", ""][:3]
        if run != identity.run:
            if role == "daemon" and identity.claiming and len(self.greeted_by) < _MOST_RIVALS:
                self.greeted_by.append(run)
        elif role == _ALREADY_HERE:
            where = self._rivals[detail][0].where if detail in self._rivals else "an unknown host"
            self._note(Rival(detail, where, answers=True), now)
        elif detail != self._broker:
            identity.twins.add((min(detail, self._broker), max(detail, self._broker)))

    def drop_silent(self, now: float) -> list[str]:
        """Returns the topics of the claims that are left over."""
        silent = [run for run, (_, heard) in self._rivals.items() if now - heard >= SILENCE_SECONDS]
        for run in silent:
            del self._rivals[run]
        return [CLAIM.format(run) for run in silent if run.isalnum()]

    def _note(self, rival: Rival, now: float) -> None:
        if rival.run in self._rivals or len(self._rivals) < _MOST_RIVALS:
            self._rivals[rival.run] = rival, now
