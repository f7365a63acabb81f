"""The optional sections that tune how a fleet is planned and run."""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from bridges.connection import Protocol, Tuning
from bridges.mosquitto.version import V2_1, Version
from orchestrator.fleet.values import Seconds, Section

_TUNING = Tuning()


class Bounds(Section):
    degree: Annotated[int, Field(ge=1)] | None = None
    """The most links of a broker."""
    hops: Annotated[int, Field(ge=1)] | None = None
    """The most links from a broker that may publish to a subscriber."""
    stretch: Annotated[float, Field(ge=1, allow_inf_nan=False)] | None = None
    """The most that such a path may weigh, as a multiple of the direct link."""


class Solver(Section):
    algorithm: Literal["dcmaw", "grmaw", "pdmaw", "pdrdmaw", "trmaw", "gm", "exact"] = "dcmaw"
    """dcmaw, grmaw, pdmaw, pdrdmaw, trmaw, gm or exact."""
    polish: bool = True
    """Improve the result by a local search, for less weight and shorter paths."""
    divide: Literal["kmeans", "datacenters"] = "kmeans"
    """How DcMAW makes its parts: kmeans or datacenters."""


class Delivery(Section):
    prefer: Literal["sessions", "properties"] = "sessions"
    """What a connection that a 2.0 broker dials keeps: durable `sessions`, or MQTT 5 `properties`."""
    qos: Annotated[int, Field(ge=0, le=2)] = _TUNING.qos
    """The highest QoS between brokers. At 0 nothing queues, so a change loses messages."""
    keepalive: Annotated[int, Field(ge=5, le=65_535)] | None = None
    """Seconds, which one message must not take to cross. 60, or 5 with a quick failover."""
    session_expiry: Annotated[int, Field(ge=60, lt=2**31)] = _TUNING.session_expiry
    """Seconds for which a broker queues for an MQTT 5 bridge that is away."""
    window: Annotated[int, Field(ge=1, le=65_535)] | None = None
    """Messages in flight toward the end that dials. By default [up to 4,000](concepts.md#how-much-a-link-carries)."""
    relay_queue: Annotated[int, Field(ge=1, lt=2**31)] = _TUNING.relay_queue
    """Messages that a relay queues in each direction. Keep it at twice the widest window or more."""

    def protocol(self, version: Version) -> Protocol:
        """What the connections of a broker speak."""
        if version >= V2_1:
            return Protocol.V5_DURABLE
        return Protocol.V311_DURABLE if self.prefer == "sessions" else Protocol.V5_VOLATILE


class Tidy(Section):
    after: Seconds = 60
    """Seconds without a change. A fleet that is never quiet is tidied after ten times this."""
    margin: Annotated[float, Field(ge=0, le=1)] = 0.1
    """Channels move while a fresh overlay is lighter or shorter by this part, or with the plugin by a quarter of it."""


class Failover(Section):
    wait: Seconds = 30
    """Seconds for which messages queue for a broker or a link that is down, before a detour is taken."""
    broker_after: Seconds | None = None
    """For a quick failover, in place of `wait`: seconds for a broker. 2 if not set."""
    link_after: Seconds | None = None
    """Likewise for a link; 8 if not set. A keepalive timeout counts as twice `keepalive`."""
    steady: Seconds = 30
    """Seconds for which either must work again before routes return."""


class Timers(NamedTuple):
    """`failover` and `delivery.keepalive`, with the defaults that depend on each other filled in."""

    is_quick: bool  # a failure is routed around within seconds, even where that costs its queue
    broker_after: float
    link_after: float
    steady: float
    keepalive: int


class Guards(Section):
    retained: bool = True
    """Keep retained values from going backwards."""
    loops: bool = True
    """Accepted, and does nothing."""


class Plugin(Section):
    routing: bool = True
    """Have one lasting connection on each link, whose topics the plugin sets."""
    takeover: bool = True
    """With that, the will of a client that has since connected to another broker is withheld."""


class Limits(Section):
    topic_lines: Annotated[int, Field(ge=1)] = 2_000
    """Topic lines in the bridges of one broker."""
    filters: Annotated[int, Field(ge=1)] = 250_000
    """Distinct filters on one broker. Past it, the broker is sent all that is shared."""
    levels: Annotated[int, Field(ge=2)] = 32
    """Levels of a filter."""
    filter_bytes: Annotated[int, Field(ge=2)] = 1_024
    """Bytes of a filter."""
    changes_per_minute: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 120
    """Changes that clients may cause, in bursts of 15 s. Long files count as several."""
