"""One moment of the fleet, as its brokers and their hosts show it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

from bridges.connection import Connection, Mode
from bridges.limits import DEFAULT_QUEUE, LARGEST_PACKET, LONGEST_QUEUE, BrokerLimits
from bridges.mosquitto.handwritten.summary import BridgeBlock, Handwritten
from bridges.mosquitto.version import Version
from bridges.plugin.routing_table import RoutingTable
from orchestrator.observe.broker.stranded import Note
from orchestrator.observe.broker.table import TableState
from orchestrator.planning.view import Suspects, UnmanagedBridge

Link = tuple[str, str]


class Rival(NamedTuple):
    """Another daemon that claims a broker."""

    run: str  # the daemon that started first sorts first
    where: str  # its own words
    answers: bool  # if not, its claim may be left over from a crash


@dataclass(frozen=True)
class BrokerState:
    """What a broker shows over MQTT. Our connections go by their names."""

    name: str
    connected: bool = False
    problem: str | None = None  # why it cannot be reached; None until the first attempt has ended
    connects: int = 0  # how often we have connected to it
    connected_at: float = -math.inf
    up_since: float = -math.inf  # it has been running at least since then
    restarts: int = 0
    restarted_at: float = -math.inf  # when we last found that it may have lost retained values
    reloaded_at: float = -math.inf
    version: Version | None = None
    limits: BrokerLimits | None = None  # as it last announced them, which leaves out that on the payload
    plugin: RoutingTable | None = None  # in force; None if no plugin was heard when we last reached it
    plugin_refuses_us: bool = False
    abilities: frozenset[str] = frozenset()  # of its plugin
    surplus: frozenset[str] = frozenset()  # routed connections with subscriptions that the plugin cannot account for

    table: TableState = TableState.INCOMPLETE
    audited: bool = False  # the table has been compared with the broker's counts, or never can be
    filters: frozenset[str] = frozenset()  # what its clients want
    is_quiet: bool = False  # by its counts, it has lately received no message but ours

    bridges: Mapping[str, bool] = field(default_factory=dict)  # whether each that it has reported is up
    reconnects: Mapping[str, int] = field(default_factory=dict)  # how often each has come up
    relays: Mapping[str, bool] = field(default_factory=dict)  # whether each relay beside it is connected to it
    stranded: Mapping[str, Note] = field(default_factory=dict)  # by their notes
    sessions: frozenset[str] = frozenset()  # the connections that hold subscriptions on it
    timed_out: frozenset[str] = frozenset()
    oversize: frozenset[str] = frozenset()  # it last cut these off for a packet over its limit
    too_large: Mapping[tuple[str, str], int] = field(default_factory=dict)  # as `Oversize.dropped`
    unmanaged: Mapping[str, bool] = field(default_factory=dict)  # the states of other people's bridges
    reloads: int = 0
    changed_at: float = -math.inf  # when its connection to us, a bridge or its config last changed

    claim_sent: bool = False  # and acknowledged, so we have heard of every claim that came before it
    claimed: bool = False  # it has echoed our claim, so any other daemon that comes will see it
    rivals: tuple[Rival, ...] = ()

    @property
    def has_answered(self) -> bool:
        """Whether our first attempt to connect has ended, one way or the other."""
        return self.connected or self.problem is not None

    @property
    def is_redialled(self) -> bool:
        """Whether we have lost our connection by our own slowness, and so know nothing against it."""
        return bool(self.connects) and not self.has_answered

    def shows(self, name: str) -> bool:
        return name in self.bridges or name in self.sessions


@dataclass(frozen=True)
class HostState:
    """What a broker's driver last found on its host."""

    mode: Mode | None = None  # if the fleet file names one
    read_at: float = -math.inf
    read_for: tuple[int, int, bool] | None = None  # the `Observed.basis` of that reading
    answered: bool = False
    locked: bool = False  # by us
    locked_by_another: str | None = None  # the driver's words
    running: bool | None = None  # whether the broker's process exists, if that can be told
    installed: Mapping[str, Connection] | None = None  # in our file or running as relays; None if not known
    stale: frozenset[str] = frozenset()  # those of them whose config the host would write otherwise now
    known_since: float = -math.inf  # just before, another daemon may have reloaded the broker
    stopped: frozenset[str] = frozenset()  # seen to stop, and not started since
    kept: frozenset[str] = frozenset()  # those of them whose queue was kept

    can_relay: bool | None = None  # asked only of a 2.1 broker that may be reloaded
    relay_problem: str = ""

    config: Handwritten | None = None  # as last read while the broker answered
    config_problem: str | None = None
    config_read_for: BrokerState | None = None
    still_loaded: tuple[BridgeBlock, ...] = ()  # hand-written bridges that have left the config, but not the broker
    reloads_since_edit: int = 0
    unmanaged: tuple[UnmanagedBridge, ...] = ()
    crowded: frozenset[str] = frozenset()  # new connections whose replay of retained values could fill their queue

    def runs(self, connection: Connection) -> bool:
        """Whether it is installed with just these settings, and with the config that the host would write now."""
        installed = self.installed.get(connection.name) if self.installed else None
        return installed is not None and installed.digest == connection.digest and connection.name not in self.stale

    @property
    def has_whole_config(self) -> bool:
        return bool(self.config and self.config.whole and not self.config_problem)

    @property
    def removals_pending(self) -> int:
        """How many of the bridges that are still loaded a reload can remove. It leaves an edited one as it was."""
        present = {block.name for block in self.config.bridges} if self.config else set()
        return sum(block.name not in present for block in self.still_loaded)


@dataclass(frozen=True)
class Outages:
    """What has failed for long enough to be routed around, and what is still waited for."""

    routed_around: frozenset[str] = frozenset()  # brokers, from their failure until they have been steady again
    failed: frozenset[str] = frozenset()  # those of them that still cannot be reached
    partitioned: frozenset[str] = frozenset()  # those of the failed ones whose process may still run
    links: frozenset[Link] = frozenset()
    suspects: Suspects = Suspects()  # noqa: RUF009 (immutable)
    forgotten: frozenset[str] = frozenset()  # failed brokers that the operator has said will not come back
    # The failures to go around even where that costs a queue.
    at_any_cost: Suspects = Suspects()  # noqa: RUF009 (immutable)


class Marks(NamedTuple):
    """What the operator's commands have left in `state_dir`."""

    paused: bool = False
    drained: frozenset[str] = frozenset()
    forgotten: frozenset[str] = frozenset()


class Role(StrEnum):
    READ_ONLY = "read-only"
    STARTING = "starting"
    STANDBY = "standby"
    ACTIVE = "active"


_UNKNOWN_BROKER = BrokerState("", problem="it is not in the fleet file")
_UNKNOWN_HOST = HostState()


@dataclass(frozen=True)
class Observed:
    brokers: Mapping[str, BrokerState] = field(default_factory=dict)
    hosts: Mapping[str, HostState] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)  # from a name in an old connection to today's
    departed: frozenset[str] = frozenset()  # have left the fleet file, but still have connections of ours
    role: Role = Role.STARTING
    term: int = 0  # grows whenever another daemon may have changed the hosts, so that they are read again
    marks: Marks = Marks()  # noqa: RUF009 (immutable)
    outages: Outages = Outages()
    silent: frozenset[str] = frozenset()  # connections that are reported up, but carry no heartbeat

    @property
    def paused(self) -> bool:
        return self.marks.paused

    @cached_property
    def unmanaged(self) -> tuple[UnmanagedBridge, ...]:
        return tuple(bridge for _, host in sorted(self.hosts.items()) for bridge in host.unmanaged)

    @cached_property
    def locked_by_another(self) -> str | None:
        """Two daemons that have not met on any broker may still meet on a host. Then neither changes anything."""
        refusals = (
            f"on {name}, {host.locked_by_another}" for name, host in self.hosts.items() if host.locked_by_another
        )
        return next(refusals, None)

    def resolve(self, name: str) -> str:
        return self.renamed.get(name, name)

    def broker(self, name: str) -> BrokerState:
        return self.brokers.get(self.renamed.get(name, name), _UNKNOWN_BROKER)

    def host(self, name: str) -> HostState:
        return self.hosts.get(self.renamed.get(name, name), _UNKNOWN_HOST)

    def basis(self, name: str) -> tuple[int, int, bool]:
        """A reading of the broker's host holds only as long as this stays the same."""
        broker = self.broker(name)
        return self.term, broker.connects, broker.connected

    def loaded_at(self, name: str) -> float:
        """The last moment at which the broker may have loaded new bridges."""
        broker = self.broker(name)
        return max(broker.up_since, broker.reloaded_at, self.host(name).known_since)

    def limits(self, name: str) -> BrokerLimits | None:
        """None until the broker has answered, and its config has been read."""
        config, announced = self.host(name).config, self.broker(name).limits
        if not config or not announced:
            return None
        queue = config.queue_limit or LONGEST_QUEUE
        if config.window != announced.window:  # only a restart puts either in force, and that is still to come
            queue = min(queue, DEFAULT_QUEUE)
        return announced._replace(payload=config.number("message_size_limit", 0) or LARGEST_PACKET, queue=queue)

    def is_read(self, name: str) -> bool:
        host = self.host(name)
        return host.answered and host.read_for == self.basis(name)

    def has_failed(self, name: str) -> bool:
        """A name that only an old connection knows counts as failed, for we dial only what the fleet file names."""
        name = self.resolve(name)
        return name in self.outages.failed or name not in self.brokers

    def reaches(self, connection: Connection) -> bool:
        return self.broker(connection.owner).connected and self.broker(connection.peer).connected

    def is_up(self, connection: Connection) -> bool:
        return self.is_reported_up(connection) and connection.name not in self.silent

    def is_reported_up(self, connection: Connection) -> bool:
        """Each end notices a loss in its own time, so both must agree."""
        name = connection.name
        return bool(self.broker(connection.owner).bridges.get(name) and self.broker(connection.peer).bridges.get(name))

    def is_installed(self, connection: Connection) -> bool | None:
        """None if its owner's host has not been read."""
        installed = self.host(connection.owner).installed
        return None if installed is None else connection.name in installed

    def is_outdated(self, connection: Connection) -> bool:
        """Whether its host runs it with other settings than these, or with a config that it would no longer write."""
        return bool(self.is_installed(connection)) and not self.host(connection.owner).runs(connection)

    def is_clogged(self, connection: Connection) -> bool:
        """Whether its relay has lost half of its window, and needs a restart.

        Each message that Mosquitto drops as too large keeps its place among those in flight, until the next connect.
        """
        dropped = self.broker(connection.owner).too_large
        for end in connection.ends if dropped and connection.queues_on_disk else ():
            window = min((self.broker(end).limits or BrokerLimits()).window, connection.tuning.window)
            if dropped.get((connection.name, end), 0) >= window / 2:
                return True
        return False

    def is_running(self, connection: Connection) -> bool:
        """Whether it may be, as far as can be seen. A bridge that a broker has loaded reports at least being down."""
        owner, name = self.broker(connection.owner), connection.name
        if name in self.host(connection.owner).stopped:
            return False
        if connection.mode is not Mode.RELAY and owner.connected:
            return name in owner.bridges
        return self.is_installed(connection) is not False or owner.relays.get(name, False)

    def is_routed_around(self, connection: Connection) -> bool:
        if self.has_failed(connection.owner) or self.has_failed(connection.peer):
            return True
        return connection.link in self.outages.links and not self.is_up(connection)

    def involves(self, suspects: Suspects, connection: Connection) -> bool:
        if suspects.brokers and not suspects.brokers.isdisjoint(map(self.resolve, connection.ends)):
            return True
        return bool(suspects.links) and connection.link in suspects.links

    def is_awaited(self, connection: Connection) -> bool:
        """Whether it is in an outage whose end we wait for. Nothing may touch its queue meanwhile."""
        return self.involves(self.outages.suspects, connection) and not self.is_routed_around(connection)

    def is_in_outage(self, connection: Connection) -> bool:
        return self.involves(self.outages.suspects, connection) or self.is_routed_around(connection)
