"""The optional sections that tune how a fleet is planned and run."""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from bridges.connection import Protocol, Tuning
from bridges.mosquitto.version import V2_1, Version
from orchestrator.fleet.values import Seconds, Section

_TUNING = Tuning()


class Bounds(Section):
    degree: Annotated[int, Field(ge=1)] | None = None
    hops: Annotated[int, Field(ge=1)] | None = None
    stretch: Annotated[float, Field(ge=1, allow_inf_nan=False)] | None = None


class Solver(Section):
    algorithm: Literal["dcmaw", "grmaw", "pdmaw", "pdrdmaw", "trmaw", "gm", "exact"] = "dcmaw"
    polish: bool = True
    divide: Literal["kmeans", "datacenters"] = "kmeans"


class Delivery(Section):
    prefer: Literal["sessions", "properties"] = "sessions"
    qos: Annotated[int, Field(ge=0, le=2)] = _TUNING.qos
    keepalive: Annotated[int, Field(ge=5, le=65_535)] | None = None
    session_expiry: Annotated[int, Field(ge=60, lt=2**31)] = _TUNING.session_expiry
    window: Annotated[int, Field(ge=1, le=65_535)] = _TUNING.window
    relay_queue: Annotated[int, Field(ge=1, lt=2**31)] = _TUNING.relay_queue

    def protocol(self, version: Version) -> Protocol:
        """What the connections of a broker speak."""
        if version >= V2_1:
            return Protocol.V5_DURABLE
        return Protocol.V311_DURABLE if self.prefer == "sessions" else Protocol.V5_VOLATILE


class Tidy(Section):
    after: Seconds = 60
    margin: Annotated[float, Field(ge=0, le=1)] = 0.1


class Failover(Section):
    wait: Seconds = 30
    broker_after: Seconds | None = None
    link_after: Seconds | None = None
    steady: Seconds = 30


class Timers(NamedTuple):
    """`failover` and `delivery.keepalive`, with the defaults that depend on each other filled in."""

    is_quick: bool  # a failure is routed around within seconds, even where that costs its queue
    broker_after: float
    link_after: float
    steady: float
    keepalive: int


class Guards(Section):
    """The two features for which the daemon reads clients' messages."""

    retained: bool = True
    loops: bool = True


class Plugin(Section):
    """What is done once every broker has the plugin, besides dropping duplicates."""

    routing: bool = True
    takeover: bool = True


class Limits(Section):
    topic_lines: Annotated[int, Field(ge=1)] = 2_000
    filters: Annotated[int, Field(ge=1)] = 250_000
    levels: Annotated[int, Field(ge=2)] = 32
    filter_bytes: Annotated[int, Field(ge=2)] = 1_024
    changes_per_minute: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 120
