"""A bridge connection as a value."""

import hashlib
import json
import re
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

from bridges.address import Address
from bridges.filters import OWN_ROOT

# Every client id that we use on a broker starts with this.
ID_PREFIX = "bridgewright:"
NAME = re.compile(ID_PREFIX + r"(?P<owner>[^:\s]+):(?P<peer>[^:\s]+):[0-9a-f]{12}")
STATE_TOPIC = "$SYS/broker/connection/{}/state"
PROBE_TOPIC = OWN_ROOT + "/probe/{}"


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


@dataclass(frozen=True)
class Connection:
    """One MQTT connection that `owner` dials to `peer`. It is never edited: other content has another name."""

    owner: str
    peer: str
    peer_address: Address
    outgoing: tuple[str, ...]  # pairwise disjoint filters that flow from the owner to the peer
    incoming: tuple[str, ...]
    protocol: Protocol
    mode: Mode
    reasons: tuple[str, ...] = field(default=(), compare=False)

    @cached_property
    def name(self) -> str:
        """The connection's name, and its client id on both brokers."""
        content = [self.peer_address, self.outgoing, self.incoming, self.protocol, self.mode is Mode.RELAY]
        digest = hashlib.sha256(json.dumps(content).encode()).hexdigest()[:12]
        return f"{ID_PREFIX}{self.owner}:{self.peer}:{digest}"

    @property
    def ends(self) -> tuple[str, str]:
        return self.owner, self.peer

    @property
    def link(self) -> tuple[str, str]:
        return min(self.ends), max(self.ends)

    @property
    def filters(self) -> tuple[str, ...]:
        return self.outgoing + self.incoming

    @property
    def probe_topic(self) -> str:
        """A topic that this connection alone carries, both ways, to show that it works."""
        return PROBE_TOPIC.format(self.name)

    def other_end(self, broker: str) -> str:
        return self.peer if broker == self.owner else self.owner

    def leaving(self, broker: str) -> tuple[str, ...]:
        """The filters that the connection takes from one of its ends to the other."""
        return self.outgoing if broker == self.owner else self.incoming
