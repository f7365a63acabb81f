"""A bridge connection as a value."""

import hashlib
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

from bridges.address import Address
from bridges.topics.filters import OWN_ROOT

# Every client id that we use on a broker starts with this.
ID_PREFIX = "bridgewright:"
BROKER_NAME = r"\w[\w.-]{0,62}"
NAME = re.compile(ID_PREFIX + r"(?P<owner>[^:\s]+):(?P<peer>[^:\s]+):[0-9a-f]{12}")
RELAY_NEAR_SUFFIX = ":near"  # on the name of a relay's bridge to its owner
STATE_TOPIC = "$SYS/broker/connection/{}/state"
DROPPED = "$SYS/broker/publish/messages/dropped"
RELAY_DROPS_TOPIC = OWN_ROOT + "/dropped/{}"  # a relay's DROPPED, on both ends
STORED, RETAINED = "$SYS/broker/store/messages/count", "$SYS/broker/retained messages/count"
RELAY_COUNTS_TOPIC = OWN_ROOT + "/relay/{}/"  # in place of `$SYS/broker/`, for a relay's STORED and RETAINED
PROBE_TOPIC = OWN_ROOT + "/probe/{}"
# Generations 0 and 1 are started by release 0.1.0 and its agents, whose relays keep nothing on disk. 2 and 3 have the
# present settings. Each has a twin, so that a connection can be replaced by its equal.
GENERATION = 2
ROUTED_GENERATION = 4  # and 5: their filters are not in their config, but are set by the plugin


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
    session_expiry: int = 86_400
    window: int = 200  # messages in flight toward the dialling end
    relay_queue: int = 100_000


@dataclass(frozen=True)
class Connection:
    """One MQTT connection that `owner` dials to `peer`. It is never edited: other content has another name.

    The exception is a routed one. The plugin sets its filters, so they change while it runs, and its name stays.
    """

    owner: str
    peer: str
    peer_address: Address
    outgoing: tuple[str, ...]  # pairwise disjoint filters that flow from the owner to the peer
    incoming: tuple[str, ...]
    protocol: Protocol
    mode: Mode
    tuning: Tuning = Tuning()  # noqa: RUF009 (immutable)
    generation: int = 0  # tells a connection from the one of equal content that it replaces
    credentials: str = ""  # a fingerprint, so that new ones make a new connection
    reasons: tuple[str, ...] = field(default=(), compare=False)

    def __repr__(self) -> str:
        return f"<{self.name} out {self.outgoing[:5]} in {self.incoming[:5]}>"

    def __hash__(self) -> int:
        return hash(self.name)  # the filters may be thousands

    @cached_property
    def name(self) -> str:
        """The connection's name, and its client id on both brokers."""
        how = [self.peer_address, self.protocol, self.mode is Mode.RELAY, self.tuning, self.generation]
        content = [*(((), ()) if self.routed else (self.outgoing, self.incoming)), how, self.credentials]
        digest = hashlib.sha256(json.dumps(content).encode()).hexdigest()[:12]
        return f"{ID_PREFIX}{self.owner}:{self.peer}:{digest}"

    @property
    def routed(self) -> bool:
        return self.generation >= ROUTED_GENERATION

    @property
    def ends(self) -> tuple[str, str]:
        return self.owner, self.peer

    @property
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
    def may_queue(self) -> bool:
        """Clients' messages. A routed one with no filters may still have old routes, second paths or answers."""
        return self.routed or bool(self.filters)

    @property
    def queues_on_disk(self) -> bool:
        """Its relay's queue outlasts the process, and the relay sends retained values on only as it gets them."""
        return self.mode is Mode.RELAY and self.generation >= GENERATION

    @property
    def queues_on_owner(self) -> bool:
        """Mosquitto 2.1 discards such a queue if the bridge is down during a reload, or goes down after one."""
        return self.mode is Mode.RELOAD and (self.routed or bool(self.outgoing))

    @property
    def stays_open_without_plugin(self) -> bool:
        """If its owner loses the plugin, the peer goes on sending, and no relay is there to stop that.

        It is then like a plain bridge that brings in every topic, and can close a loop with other plain ones.
        """
        return self.routed and self.mode is not Mode.RELAY

    def carrying(self, outgoing: Iterable[str] = (), incoming: Iterable[str] = ()) -> "Connection":
        return replace(self, outgoing=tuple(sorted(outgoing)), incoming=tuple(sorted(incoming)))

    def as_configured(self) -> "Connection":
        """As much of it as its config holds."""
        return self.carrying() if self.routed else self

    def other_end(self, broker: str) -> str:
        return self.peer if broker == self.owner else self.owner

    def leaving(self, broker: str) -> tuple[str, ...]:
        """The filters that the connection takes from one of its ends to the other."""
        return self.outgoing if broker == self.owner else self.incoming
