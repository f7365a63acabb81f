"""A fleet: its brokers, what they share, and the other keys of its file."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from bridges.access import Access
from bridges.address import Address
from bridges.connection import Mode, Tuning
from bridges.mosquitto.version import V2_0, V2_1, Version
from orchestrator.fleet.security import Secret, Security
from orchestrator.fleet.tuning import Bounds, Delivery, Failover, Guards, Limits, Plugin, Solver, Tidy, Timers
from orchestrator.fleet.values import (
    BrokerAddress,
    BrokerVersion,
    Command,
    Datacenter,
    Filter,
    FleetPath,
    ListenAddress,
    Name,
    Seconds,
    Section,
    Subscription,
)
from orchestrator.words import listing

_QUICK_BROKER_SECONDS, _QUICK_LINK_SECONDS = 2, 8
_QUICK_KEEPALIVE = 5  # Mosquitto allows no less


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


class Broker(Section):
    datacenter: Datacenter
    address: BrokerAddress
    addresses: Addresses = Addresses()
    security: Security | None = None
    version: BrokerVersion | None = None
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
            return Timers(False, failover.wait, failover.wait, failover.steady, keepalive or Tuning().keepalive)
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
    credentials: dict[str, Credentials] = Field(default_factory=dict)
    agents_certificate: tuple[str, str] | None = Field(default=None, repr=False)
