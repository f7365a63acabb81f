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
    """local, docker or agent."""
    mode: Mode | None = None
    """relay, restart, or reload: in the broker wherever that is safe, the default on 2.1."""
    include_dir: FleetPath | None = None
    """local, docker: a directory that the broker includes."""
    pid_file: FleetPath | None = None
    """local: the broker's pid_file."""
    stdout: FleetPath | None = None
    """local: the file of its standard output, if that does not go to the journal."""
    mosquitto: FleetPath | None = None
    """local: the program for relays and checks, if it is not on PATH."""
    restart_command: Command = ()
    """local: for restart mode."""
    container: str | None = None
    """docker: the container's name."""
    project: str | None = None
    """docker: its Compose project. By default that of the daemon's own container."""
    service: str | None = None
    """docker: its Compose service, in place of `container`."""
    token: Secret | None = None
    """agent: the credential of this broker's agent, as {file: PATH} or {env: NAME}."""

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
    datacenter: BrokerAddress | None = None
    """For those in its own data center."""
    remote: BrokerAddress | None = None
    """For those in the others."""


class Broker(Section):
    datacenter: Datacenter
    """Its data center."""
    address: BrokerAddress
    """host:port, for the daemon and by default for other brokers. The port defaults to 1883."""
    addresses: Addresses = Addresses()
    """Where other brokers dial, if not at `address`."""
    security: Security | None = None
    """As `security`, in place of the fleet's."""
    version: BrokerVersion | None = None
    """2.0 or 2.1, for offline plans, which assume 2.1. Otherwise it is read from the broker."""
    subscribes: tuple[Subscription, ...] = ()
    """Standing interest, beside what is learned."""
    publishes: tuple[Filter, ...] | None = None
    """What its clients publish for others. By default anything; [] for a pure consumer."""
    send_all_if_unknown: bool = True
    """Send it all that is shared while its subscriptions cannot be listed."""
    inbound: bool = True
    """False if no broker can dial it."""
    max_degree: Annotated[int, Field(ge=1)] | None = None
    """In place of `bounds.degree`."""
    apply: Apply | None = None
    """How its bridges are changed. Offline plans do not need it."""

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
    """An MQTT topic filter."""
    datacenters: Annotated[frozenset[Datacenter], Field(min_length=1)] | None = None
    """Its topics never touch a broker elsewhere."""
    bounds: Bounds = Bounds()
    """As `bounds`, for the channels that overlap the filter. The tightest bound holds."""
    paths: Annotated[int, Field(ge=1, le=2)] = 1
    """2 for two routes to each subscriber that share no link. It needs the plugin."""

    @model_validator(mode="before")
    @classmethod
    def _from_bare_filter(cls, value: Any) -> Any:
        return {"filter": value} if isinstance(value, str) else value

    def allows(self, broker: Broker) -> bool:
        return self.datacenters is None or broker.datacenter in self.datacenters


class Agents(Section):
    listen: ListenAddress
    """host:port."""
    cert: FleetPath
    """The daemon's certificate, which must name the host that agents dial."""
    key: FleetPath
    """Its unencrypted key."""
    joined: FleetPath | None = None
    """A directory, where the daemon records the brokers that `join`. They need no entry in `brokers`."""


class Settings(Section):
    """Every key of a fleet file but `latency` and `prices`."""

    listen: ListenAddress = Address("127.0.0.1", 9469)
    """Where the status page, /metrics, /healthz and /readyz are served."""
    allowed_hosts: tuple[str, ...] = ()
    """Domain names by which a browser or a proxy reaches `listen`, beside this host's own."""
    state_dir: FleetPath = Field(default="state", validate_default=True)
    """Where the daemon keeps its state, and the local driver its relays."""
    share: tuple[Share, ...] = (Share(filter="#"),)
    """What may leave a broker: filters, or entries with these keys."""
    brokers: Annotated[dict[Name, Broker], Field(min_length=1)]
    """The brokers, by name."""
    security: Security | None = None
    """What the daemon presents to a broker, and by default the bridges too."""
    agents: Agents | None = None
    """Where agents dial in."""
    never_link: tuple[tuple[str, str], ...] = ()
    """Pairs of brokers or data centers that may not link, as in [[fra, sin]]."""
    solver: Solver = Solver()
    """How the overlay is found."""
    bounds: Bounds = Bounds()
    """Limits on the trees that carry messages."""
    delivery: Delivery = Delivery()
    """How bridges carry messages."""
    linger: Seconds = 60
    """Seconds for which a route outlasts its last subscriber."""
    ignore_clients: tuple[str, ...] = ()
    """Patterns for client ids, with * and ?, whose subscriptions get no routes."""
    tidy: Tidy = Tidy()
    """Replacing connections that work, in quiet times."""
    failover: Failover = Failover()
    """When to route around a fault. What is queued for the failed way arrives when that is back."""
    guards: Guards = Guards()
    """What the daemon may read clients' messages for."""
    plugin: Plugin = Plugin()
    """What the plugin does, on brokers that have it."""
    limits: Limits = Limits()
    """Past one, filters are widened or changes batched, with a warning."""
    max_topic_labels: Annotated[int, Field(ge=0)] = 100
    """The most channels that get metrics of their own."""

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
        """But for the window, which each connection has of its own."""
        given = self.delivery
        return Tuning(given.qos, self.timers.keepalive, given.session_expiry, relay_queue=given.relay_queue)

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
