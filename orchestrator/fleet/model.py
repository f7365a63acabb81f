"""What a fleet file may say. Each validator's message is the fix that the user is shown."""

import re
import shlex
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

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

from bridges.access import Access
from bridges.address import Address
from bridges.connection import BROKER_NAME, Mode, Protocol, Tuning
from bridges.mosquitto.syntax import can_fill_line
from bridges.mosquitto.version import V2_0, V2_1, Version
from bridges.topics import filters
from orchestrator.words import listing

MQTT_PORT = 1883
_TUNING = Tuning()
_QUICK_BROKER_SECONDS, _QUICK_LINK_SECONDS = 2, 8
_QUICK_KEEPALIVE = 5  # Mosquitto allows no less


def _name(text: str) -> str:
    if not re.fullmatch(BROKER_NAME, text):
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


@lru_cache(maxsize=4_096)  # many brokers list the same ones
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
FleetPath = Annotated[Path, PlainValidator(_path, json_schema_input_type=str), PlainSerializer(str)]
BrokerAddress = Annotated[
    Address,
    PlainValidator(lambda value: Address.parse(str(value), MQTT_PORT), json_schema_input_type=str),
    PlainSerializer(str),
]
Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Command = Annotated[
    tuple[str, ...],
    BeforeValidator(
        lambda value: shlex.split(value) if isinstance(value, str) else value, json_schema_input_type=str | list[str]
    ),
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Secret(Section):
    file: FleetPath | None = None
    env: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _is_a_reference(cls, value: Any) -> Any:
        if not isinstance(value, dict) or sum(value.get(key) is not None for key in ("file", "env")) != 1:
            raise ValueError("keep the secret out of this file; write {file: PATH} or {env: NAME}")
        return value


class Tls(Section):
    ca: FleetPath
    cert: FleetPath | None = None
    key: FleetPath | None = None

    @model_validator(mode="after")
    def _has_both_or_neither(self) -> Self:
        if (self.cert is None) != (self.key is None):
            raise ValueError("give both cert and key, or neither")
        return self


class Account(Section):
    """What a client presents to a broker."""

    username: str | None = None
    password: Secret | None = None
    tls: Tls | None = None

    @model_validator(mode="after")
    def _can_log_in(self) -> Self:
        if (self.password and not self.username) or (self.username is not None and not can_fill_line(self.username)):
            raise ValueError("give a username, on one line and with no space at either end")
        return self


class Security(Account):
    """The daemon's account on a broker, which the bridges use too unless they have their own."""

    bridges: Account | None = None

    @property
    def of_bridges(self) -> Account:
        """They trust the daemon's CA unless they name one, but never get its client certificate."""
        if self.bridges and not self.bridges.tls and self.tls:
            return self.bridges.model_copy(update={"tls": Tls.model_construct(ca=self.tls.ca)})
        return self.bridges or self


_DRIVER_KEYS = {
    "local": {"include_dir", "pid_file", "stdout", "mosquitto", "restart_command"},
    "docker": {"include_dir", "container", "project", "service"},
    "agent": {"token"},
}


class Apply(Section):
    driver: Literal["local", "docker", "agent"] = "local"
    mode: Mode | None = None
    include_dir: FleetPath | None = None
    pid_file: FleetPath | None = None
    stdout: FleetPath | None = None
    mosquitto: FleetPath | None = None
    restart_command: Command = ()
    container: str | None = None
    project: str | None = None
    service: str | None = None
    token: Secret | None = None

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        given = {key for keys in _DRIVER_KEYS.values() for key in keys if getattr(self, key)}
        if extra := sorted(given - _DRIVER_KEYS[self.driver]):
            raise ValueError(f"the {self.driver} driver takes no {listing(extra)}; remove it, or change the driver")
        if self.container and (self.project or self.service):
            raise ValueError("give either container, or service and perhaps project")
        needed = {"token"} | (set() if self.container else {"service"})
        needed |= {"include_dir", "pid_file"} if self.mode is not Mode.RELAY else set()
        needed |= {"pid_file"} if self.stdout else set()
        needed |= {"restart_command"} if self.mode is Mode.RESTART else set()
        if missing := sorted(needed & _DRIVER_KEYS[self.driver] - given):
            raise ValueError(f"add {listing(missing)}" + (", or container" if "service" in missing else ""))
        return self


class Addresses(Section):
    """Where other brokers dial, if not at `address`."""

    datacenter: BrokerAddress | None = None
    remote: BrokerAddress | None = None


class Bounds(Section):
    degree: Annotated[int, Field(ge=1)] | None = None
    hops: Annotated[int, Field(ge=1)] | None = None
    stretch: Annotated[float, Field(ge=1, allow_inf_nan=False)] | None = None


class Broker(Section):
    datacenter: Datacenter
    address: BrokerAddress
    addresses: Addresses = Addresses()
    security: Security | None = None
    version: (
        Annotated[Version, PlainValidator(_version, json_schema_input_type=str | float), PlainSerializer(str)] | None
    ) = None
    subscribes: tuple[Subscription, ...] = ()
    publishes: tuple[Filter, ...] | None = None  # None: anything
    send_all_if_unknown: bool = True
    inbound: bool = True
    max_degree: Annotated[int, Field(ge=1)] | None = None
    apply: Apply | None = None

    @model_validator(mode="after")
    def _can_reload(self) -> Self:
        if self.version == V2_0 and self.apply and self.apply.mode is Mode.RELOAD:
            raise ValueError("Mosquitto 2.0 cannot reload bridges; set apply.mode to relay, or leave it out")
        return self

    def address_for(self, dialling: "Broker") -> Address:
        own = self.addresses.datacenter if dialling.datacenter == self.datacenter else self.addresses.remote
        return own or self.address

    def mode(self, version: Version, *, sends: bool = False) -> Mode:
        """Of a connection that this broker dials. `sends` is whether messages leave the broker through it.

        After any reload, Mosquitto 2.1 drops the queue of each of its own bridges at their next disconnect. So a
        broker that is reloaded runs only bridges that receive, whose queue is on the peer.
        """
        if self.apply and self.apply.mode in (Mode.RELAY, Mode.RESTART):
            return self.apply.mode
        return Mode.RELOAD if version >= V2_1 and not sends else Mode.RELAY


class Share(Section):
    filter: Filter
    datacenters: Annotated[frozenset[Datacenter], Field(min_length=1)] | None = None
    bounds: Bounds = Bounds()
    paths: Annotated[int, Field(ge=1, le=2)] = 1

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


ListenAddress = Annotated[
    Address, PlainValidator(lambda value: Address.parse(str(value)), json_schema_input_type=str), PlainSerializer(str)
]


class Agents(Section):
    listen: ListenAddress
    cert: FleetPath
    key: FleetPath
    joined: FleetPath | None = None


class Settings(Section):
    """Every key of a fleet file but `latency` and `prices`."""

    listen: ListenAddress = Address("127.0.0.1", 9469)
    allowed_hosts: tuple[str, ...] = ()
    state_dir: FleetPath = Field(default="state", validate_default=True)
    share: tuple[Share, ...] = (Share(filter="#"),)
    brokers: Annotated[dict[Name, Broker], Field(min_length=1)]
    security: Security | None = None
    agents: Agents | None = None
    never_link: tuple[tuple[str, str], ...] = ()
    solver: Solver = Solver()
    bounds: Bounds = Bounds()
    delivery: Delivery = Delivery()
    linger: Seconds = 60
    ignore_clients: tuple[str, ...] = ()
    tidy: Tidy = Tidy()
    failover: Failover = Failover()
    guards: Guards = Guards()
    plugin: Plugin = Plugin()
    limits: Limits = Limits()
    max_topic_labels: Annotated[int, Field(ge=0)] = 100

    @property
    def timers(self) -> Timers:
        failover, keepalive = self.failover, self.delivery.keepalive
        if failover.broker_after is None and failover.link_after is None and self.delivery.qos:
            return Timers(False, failover.wait, failover.wait, failover.steady, keepalive or _TUNING.keepalive)
        broker_after = _QUICK_BROKER_SECONDS if failover.broker_after is None else failover.broker_after
        link_after = _QUICK_LINK_SECONDS if failover.link_after is None else failover.link_after
        return Timers(True, broker_after, link_after, failover.steady, keepalive or _QUICK_KEEPALIVE)

    @property
    def tuning(self) -> Tuning:
        given = self.delivery
        return Tuning(given.qos, self.timers.keepalive, given.session_expiry, given.window, given.relay_queue)

    def forbids(self, one: str, other: str) -> bool:
        if one not in self.brokers or other not in self.brokers:
            return False
        ones, others = ((name, self.brokers[name].datacenter) for name in (one, other))
        return any((a in ones and b in others) or (b in ones and a in others) for a, b in self.never_link)


class Weights(Section):
    """Round trips by site. A site is a data center, or a broker that the latency table names."""

    site: dict[str, int]
    between: tuple[tuple[float, ...], ...]
    given: bool  # by a table, rather than assumed
    free: float | None = None  # if the weights are prices per GB: the small weight that stands for a price of zero

    def of(self, one: str, other: str) -> float:
        return self.between[self.site[one]][self.site[other]]


@dataclass(frozen=True)
class Credentials:
    access: Access = field(default_factory=Access)
    token: str | None = field(default=None, repr=False)
    bridges: Access | None = None

    @property
    def of_bridges(self) -> Access:
        return self.bridges or self.access


class Fleet(Settings):
    """Each broker has its `security` filled in. Secrets are read only for a command that contacts the brokers."""

    weights: Weights
    awaited: tuple[str, ...] = ()  # brokers that have an entry, and have yet to join
    credentials: dict[str, Credentials] = {}
    agents_certificate: tuple[str, str] | None = Field(default=None, repr=False)
