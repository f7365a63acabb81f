"""What a fleet file may say. Each validator's message is the fix that the user is shown."""

import re
import shlex
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from bridges import filters
from bridges.address import Address
from bridges.connection import Mode, Protocol, Tuning
from bridges.version import V2_0, V2_1, Version
from orchestrator.words import listing

MQTT_PORT = 1883
_TUNING = Tuning()


def _name(text: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,62}", text):
        raise ValueError("a broker's name has up to 63 letters, digits, dots, dashes and underscores")
    return text


def _label(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError("give the data center a name, on one line")
    return text.strip()


def _filter(text: str) -> str:
    if fault := filters.fault(text):
        raise ValueError(fault)
    if filters.split_shared(text)[0] is not None:
        raise ValueError("leave out $share/<group>/, which only a subscription can have")
    if filters.stays_local(text):
        raise ValueError(f"{text.partition('/')[0]} never leaves a broker; remove the filter")
    return text


def _subscription(text: str) -> str:
    if fault := filters.fault(filters.split_shared(text)[1]):
        raise ValueError(fault)
    return text


def _version(value: Any) -> Version:
    if not (found := re.fullmatch(r"2\.(\d{1,2})(\.\d+)?", str(value))):
        raise ValueError('write "2.0" or "2.1"; older brokers are not supported')
    return Version(2, int(found[1]))


def _path(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str) or not value or not value.isprintable():
        raise ValueError("write one path")
    return Path((info.context or {}).get("directory", ""), value)


Name = Annotated[str, AfterValidator(_name)]
Datacenter = Annotated[str, AfterValidator(_label)]
Filter = Annotated[str, AfterValidator(_filter)]
Subscription = Annotated[str, AfterValidator(_subscription)]
FleetPath = Annotated[Path, PlainValidator(_path), PlainSerializer(str)]
BrokerAddress = Annotated[
    Address, PlainValidator(lambda value: Address.parse(str(value), MQTT_PORT)), PlainSerializer(str)
]
Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Command = Annotated[
    tuple[str, ...], BeforeValidator(lambda value: shlex.split(value) if isinstance(value, str) else value)
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Apply(Section):
    driver: Literal["local"] = "local"
    mode: Mode | None = None
    include_dir: FleetPath | None = None
    pid_file: FleetPath | None = None
    stdout: FleetPath | None = None
    mosquitto: FleetPath | None = None
    restart_command: Command = ()

    @model_validator(mode="after")
    def _has_what_its_mode_needs(self) -> Self:
        needed = {"include_dir", "pid_file"} if self.mode is not Mode.RELAY else set()
        needed |= {"pid_file"} if self.stdout else set()
        needed |= {"restart_command"} if self.mode is Mode.RESTART else set()
        if missing := sorted(key for key in needed if not getattr(self, key)):
            raise ValueError(f"add {listing(missing)}")
        return self


class Bounds(Section):
    degree: Annotated[int, Field(ge=1)] | None = None
    hops: Annotated[int, Field(ge=1)] | None = None
    stretch: Annotated[float, Field(ge=1, allow_inf_nan=False)] | None = None


class Broker(Section):
    datacenter: Datacenter
    address: BrokerAddress
    version: Annotated[Version, PlainValidator(_version), PlainSerializer(str)] | None = None
    subscribes: tuple[Subscription, ...] = ()
    publishes: tuple[Filter, ...] | None = None  # None: anything
    inbound: bool = True
    max_degree: Annotated[int, Field(ge=1)] | None = None
    apply: Apply | None = None

    @model_validator(mode="after")
    def _can_reload(self) -> Self:
        if self.version == V2_0 and self.apply and self.apply.mode is Mode.RELOAD:
            raise ValueError("Mosquitto 2.0 cannot reload bridges; set apply.mode to relay, or leave it out")
        return self

    def mode(self, version: Version) -> Mode:
        chosen = self.apply.mode if self.apply else None
        return chosen or (Mode.RELOAD if version >= V2_1 else Mode.RELAY)


class Share(Section):
    filter: Filter
    datacenters: Annotated[frozenset[Datacenter], Field(min_length=1)] | None = None
    bounds: Bounds = Bounds()

    @model_validator(mode="before")
    @classmethod
    def _from_bare_filter(cls, value: Any) -> Any:
        return {"filter": value} if isinstance(value, str) else value

    def allows(self, broker: Broker) -> bool:
        return self.datacenters is None or broker.datacenter in self.datacenters


class Solver(Section):
    algorithm: Literal["dcmaw", "grmaw", "pdmaw", "pdrdmaw", "trmaw", "gm", "exact"] = "dcmaw"
    polish: bool = True
    divide: Literal["kmeans", "datacenters"] = "kmeans"


class Delivery(Section):
    prefer: Literal["sessions", "properties"] = "sessions"
    qos: Annotated[int, Field(ge=0, le=2)] = _TUNING.qos
    keepalive: Annotated[int, Field(ge=5, le=65_535)] = _TUNING.keepalive
    session_expiry: Annotated[int, Field(ge=60, lt=2**31)] = _TUNING.session_expiry
    window: Annotated[int, Field(ge=1, le=65_535)] = _TUNING.window
    relay_queue: Annotated[int, Field(ge=1, lt=2**31)] = _TUNING.relay_queue

    @property
    def tuning(self) -> Tuning:
        return Tuning(*(getattr(self, name) for name in Tuning._fields))

    def protocol(self, version: Version) -> Protocol:
        """What the connections of a broker speak."""
        if version >= V2_1:
            return Protocol.V5_DURABLE
        return Protocol.V311_DURABLE if self.prefer == "sessions" else Protocol.V5_VOLATILE


class Tidy(Section):
    after: Seconds = 60
    margin: Annotated[float, Field(ge=0, le=1)] = 0.1


class Failover(Section):
    broker_after: Seconds = 2
    link_after: Seconds = 8
    steady: Seconds = 30


class Guards(Section):
    """The two features for which the daemon reads clients' messages."""

    retained: bool = True
    loops: bool = True


class Limits(Section):
    topic_lines: Annotated[int, Field(ge=1)] = 2_000
    filters: Annotated[int, Field(ge=1)] = 250_000
    levels: Annotated[int, Field(ge=2)] = 32
    filter_bytes: Annotated[int, Field(ge=2)] = 1_024
    changes_per_minute: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 120


class Settings(Section):
    """Every key of a fleet file but `latency`."""

    listen: Annotated[Address, PlainValidator(lambda value: Address.parse(str(value)))] = Address("127.0.0.1", 9469)
    state_dir: FleetPath = Field(default="state", validate_default=True)
    share: tuple[Share, ...] = (Share(filter="#"),)
    brokers: Annotated[dict[Name, Broker], Field(min_length=1)]
    solver: Solver = Solver()
    bounds: Bounds = Bounds()
    delivery: Delivery = Delivery()
    linger: Seconds = 60
    ignore_clients: tuple[str, ...] = ()
    tidy: Tidy = Tidy()
    failover: Failover = Failover()
    guards: Guards = Guards()
    limits: Limits = Limits()
    max_topic_labels: Annotated[int, Field(ge=0)] = 100


class Weights(Section):
    """Round trips by site. A site is a data center, or a broker that the latency table names."""

    site: dict[str, int]
    between: tuple[tuple[float, ...], ...]
    measured: bool

    def of(self, one: str, other: str) -> float:
        return self.between[self.site[one]][self.site[other]]


class Fleet(Settings):
    weights: Weights
