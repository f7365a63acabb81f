"""A bridge connection as a value."""

import hashlib
import json
import re
from collections.abc import Container, Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

from bridges.address import Address
from bridges.limits import Limits
from bridges.topics.filters import OWN_ROOT
from bridges.topics.trie import crossing

# Every client id that we use on a broker starts with this.
ID_PREFIX = "bridgewright:"
BROKER_NAME = r"\w[\w.-]{0,62}"
NAME = re.compile(ID_PREFIX + r"(?P<owner>[^:\s]+):(?P<peer>[^:\s]+):[0-9a-f]{12}")
RELAY_NEAR_SUFFIX = ":near"  # on the name of a relay's bridge to its owner
RELAY_NOTICES_SUFFIX = ":notices"  # likewise, of the one that tells its owner what it has dropped as too large
STATE_TOPIC = "$SYS/broker/connection/{}/state"
DROPPED = "$SYS/broker/publish/messages/dropped"
RELAY_DROPS_TOPIC = OWN_ROOT + "/dropped/{}"  # a relay's DROPPED, on both ends
STORED, RETAINED = "$SYS/broker/store/messages/count", "$SYS/broker/retained messages/count"
RELAY_COUNTS_TOPIC = OWN_ROOT + "/relay/{}/"  # in place of `$SYS/broker/`, for a relay's STORED and RETAINED
RELAY_INTAKE_TOPIC = RELAY_COUNTS_TOPIC + "in/"  # likewise for these two, and on its owner alone
PACKETS_IN, PUBLISHES_IN = "messages/received", "publish/messages/received"
RELAY_NOTICES_TOPIC = RELAY_COUNTS_TOPIC + "notices"
STRANDED_TOPIC = OWN_ROOT + "/stranded/{}"  # retained, on both ends, for a daemon that has no record of that queue
PROBE_TOPIC = OWN_ROOT + "/probe/{}"
SIFTED = "$bw-sifted/"  # inside a relay, on what has passed its sieve; see `mosquitto/generated/sifting.py`
# Generations 0 and 1 were started by release 0.1, whose relays keep nothing on disk; we only replace them. 2 and 3 have
# the present settings. Each has a twin, so that a connection can be replaced by its equal.
GENERATION = 2
NO_LIMITS = Limits(), Limits()
ROUTED_GENERATION = 4  # and 5: their filters are not in their config, but are set by the plugin
ONE_WAY_GENERATION = 6  # and 7: likewise, but they only receive, and the link has another for the way back


class Mode(StrEnum):
    """How a connection is started and stopped."""

    RELOAD = "reload"
    RELAY = "relay"
    RESTART = "restart"


class Protocol(StrEnum):
    """What a connection speaks. Only 2.1 can have both a durable session and MQTT 5 properties."""

    V5_DURABLE = "v5-durable"
    V311_DURABLE = "v311-durable"
    V5_VOLATILE = "v5-volatile"


class Tuning(NamedTuple):
    qos: int = 1
    keepalive: int = 60  # seconds; one message must not take longer on the wire
    # Five years. A bridge cannot ask for "never", and a much later date would overflow on a 32-bit broker.
    session_expiry: int = 5 * 365 * 86_400
    window: int = 200  # messages in flight toward the dialling end
    relay_queue: int = 100_000


@dataclass(frozen=True)
class Connection:
    """One MQTT connection that `owner` dials to `peer`.

    Its queues lie under its name. So it is named by what it first holds, and keeps that name when its settings change.
    Other filters make another connection, unless it is routed: then the plugin sets them while it runs.
    """

    owner: str
    peer: str
    peer_address: Address
    outgoing: tuple[str, ...]  # the filters that flow from the owner to the peer; none covers another
    incoming: tuple[str, ...]
    protocol: Protocol
    mode: Mode
    tuning: Tuning = Tuning()  # noqa: RUF009 (immutable)
    generation: int = 0  # tells a connection from the one of equal content that it replaces
    credentials: str = ""  # a fingerprint, so that new ones are noticed
    reasons: tuple[str, ...] = field(default=(), compare=False)
    stranded: tuple[str, ...] = ()  # the filters that it carried, if all that it does now is to empty its queues
    suffix: str = ""  # the end of its name, where that is not its digest
    limits: tuple[Limits, Limits] = NO_LIMITS  # toward the owner, and toward the peer
    fence: tuple[str, ...] = ()  # all that may cross a one-way bridge inside a broker; see `generated/fencing.py`

    def __repr__(self) -> str:
        return f"<{self.name} out {self.outgoing[:5]} in {self.incoming[:5]}>"

    def __hash__(self) -> int:
        return hash(self.name)  # the filters may be thousands

    @cached_property
    def name(self) -> str:
        """The connection's name, and its client id on both brokers."""
        return f"{ID_PREFIX}{self.owner}:{self.peer}:{self.suffix or self.digest}"

    @cached_property
    def digest(self) -> str:
        """Of what its config holds."""
        how = [self.peer_address, self.protocol, self.mode is Mode.RELAY, self.tuning, self.generation]
        content = [*(((), ()) if self.routed else (self.outgoing, self.incoming)), how, self.credentials]
        is_usual = not self.stranded and self.limits == NO_LIMITS  # then it is as every release has made it
        return _digest([*content, *(() if is_usual else (self.stranded, self.limits)), *self.fence])

    @property
    def routed(self) -> bool:
        return self.generation >= ROUTED_GENERATION

    @property
    def is_one_way(self) -> bool:
        return self.generation >= ONE_WAY_GENERATION

    @property
    def sources(self) -> tuple[str, ...]:
        """The ends from which the plugin may send over it."""
        return (self.peer,) if self.is_one_way else self.ends

    @property
    def is_fenced(self) -> bool:
        return self.is_one_way and self.mode is not Mode.RELAY

    @property
    def ends(self) -> tuple[str, str]:
        return self.owner, self.peer

    @cached_property
    def link(self) -> tuple[str, str]:
        return min(self.ends), max(self.ends)

    @property
    def filters(self) -> tuple[str, ...]:
        return self.outgoing + self.incoming

    @cached_property
    def topic_lines(self) -> int:
        """In its bridge's config, with the line for its probes."""
        return len({*self.outgoing, *self.incoming}) + 1

    @property
    def probe_topic(self) -> str:
        """A topic that this connection alone carries, both ways, to show that it works."""
        return PROBE_TOPIC.format(self.name)

    @property
    def probe_qos(self) -> int:
        return min(1, *(limits.qos for limits in self.limits))

    @property
    def may_queue(self) -> bool:
        """Clients' messages. A routed one with no filters may still have old routes, second paths or answers."""
        return self.routed or bool(self.filters or self.stranded)

    @property
    def queues_on_disk(self) -> bool:
        """Its relay's queue outlasts the process, and the relay sends retained values on only as it gets them."""
        return self.mode is Mode.RELAY and self.generation >= GENERATION

    @property
    def queues_on_owner(self) -> bool:
        """Whether a reload can cost its queue, as Mosquitto 2.1 has it. Only earlier releases have started such."""
        return self.mode is Mode.RELOAD and not self.is_one_way and (self.routed or bool(self.outgoing))

    @property
    def stays_open_without_plugin(self) -> bool:
        """If its owner loses the plugin, the peer goes on sending, and no relay is there to stop that.

        It is then like a plain bridge that brings in every topic, and can close a loop with other plain ones.
        """
        return self.routed and self.mode is not Mode.RELAY and not self.is_fenced

    def carrying(self, outgoing: Iterable[str] = (), incoming: Iterable[str] = ()) -> "Connection":
        return replace(self, outgoing=tuple(sorted(outgoing)), incoming=tuple(sorted(incoming)))

    def named(self, name: str) -> "Connection":
        """The same content under the name of another connection between these two brokers."""
        suffix = name.rpartition(":")[2]
        suffix = "" if suffix == self.digest else suffix
        return self if suffix == self.suffix else replace(self, suffix=suffix)

    def avoiding(self, names: Container[str]) -> "Connection":
        """The same content under the first of its possible names that is not among these."""
        connection = self
        while connection.name in names:
            connection = self.named(_digest(connection.name))
        return connection

    def emptying(self) -> "Connection":
        """A relay under the same name, which subscribes to nothing and passes on what is queued already."""
        hulls = (SIFTED + hull for end in self.ends for hull in self.sifted(end))
        return replace(
            self.carrying(),
            mode=Mode.RELAY,
            generation=max(self.generation, GENERATION),
            fence=(),
            reasons=("it delivers what was queued before a detour took its place",),
            stranded=tuple(sorted({*self.filters, *self.stranded, *hulls})),
        ).named(self.name)

    def as_configured(self) -> "Connection":
        """As much of it as its config holds."""
        return self.carrying() if self.routed else self

    def other_end(self, broker: str) -> str:
        return self.peer if broker == self.owner else self.owner

    def limits_toward(self, broker: str) -> Limits:
        return self.limits[broker == self.peer]

    def leaving(self, broker: str) -> tuple[str, ...]:
        """The filters that the connection takes from one of its ends to the other."""
        return self.outgoing if broker == self.owner else self.incoming

    def subscriptions_on(self, broker: str) -> int:
        """How many it holds there, with that of its probes, and the one by which a fence unsubscribes."""
        return len(self.leaving(broker)) + 1 + (self.is_fenced and broker == self.owner)

    def sifted(self, broker: str) -> dict[str, list[str]]:
        """Those of the leaving filters that cross, each group under the one filter that its relay subscribes to."""
        return crossing(self.leaving(broker)) if self.mode is Mode.RELAY and not self.routed else {}


def names_of(connections: Iterable[Connection]) -> frozenset[str]:
    return frozenset(connection.name for connection in connections)


def filters_of(connections: Iterable[Connection]) -> set[str]:
    return {topic_filter for connection in connections for topic_filter in connection.filters}


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:12]
