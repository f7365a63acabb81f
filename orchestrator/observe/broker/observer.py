"""From the messages of one broker to what we know of it. `runtime/watch/monitor.py` feeds it."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping

from bridges.connection import (
    DROPPED,
    RELAY_DROPS_TOPIC,
    RELAY_NEAR_SUFFIX,
    RELAY_NOTICES_TOPIC,
    STATE_TOPIC,
    STRANDED_TOPIC,
)
from bridges.limits import BrokerLimits
from bridges.mosquitto import loglines
from bridges.mosquitto.version import V2_0, V2_1, Version
from bridges.mqtt.message import Message
from bridges.plugin.routing_table import PLUGIN_ROOT
from orchestrator.observe.broker.bridge_states import BridgeStates
from orchestrator.observe.broker.claims import CLAIM, HELLO, LAST_DAEMON, Claims, Identity
from orchestrator.observe.broker.demand import Demand
from orchestrator.observe.broker.discovery import SUBSCRIPTION_COUNTS, Discovery
from orchestrator.observe.broker.oversize import Oversize
from orchestrator.observe.broker.plugin import PLUGIN_TOPICS, PluginReports
from orchestrator.observe.broker.refused_logins import RefusedLogins
from orchestrator.observe.broker.traffic import COUNT_TOPICS, RELAY_COUNTS, RELAY_INTAKE, Traffic
from orchestrator.observe.losses.record import Loss
from orchestrator.observe.setup import LoggingCheck
from orchestrator.observe.snapshot import BrokerState

UPTIME, _VERSION = "$SYS/broker/uptime", "$SYS/broker/version"
SYS_FILTERS = (f"{loglines.LOG_ROOT}#", UPTIME, _VERSION, *SUBSCRIPTION_COUNTS, *COUNT_TOPICS)
_WILDCARDS = (form.format("+") for form in (STATE_TOPIC, RELAY_DROPS_TOPIC, STRANDED_TOPIC, CLAIM))
_OF_RELAYS = (*(f"{RELAY_COUNTS}+/{rest}" for rest in ("+/count", "store/#", "notices")), RELAY_INTAKE)
FILTERS = (*SYS_FILTERS, *_WILDCARDS, *_OF_RELAYS, HELLO, LAST_DAEMON, *PLUGIN_TOPICS)
_CLAIMS, _RELAY_DROPS, _STRANDED = (topic.format("") for topic in (CLAIM, RELAY_DROPS_TOPIC, STRANDED_TOPIC))
_NOTICES = f"{loglines.LOG_ROOT}N"
_RELOAD_SECONDS = 2
_FLOOD_LINES = 500  # in one second
_FLOOD_SECONDS = 20  # for a dropped answer to show


class BrokerObserver:
    """`own_subscriptions` gives, by name, how many subscriptions each of our connections holds on this broker.

    `on_change` is called whenever `snapshot` would give something new, and when messages may have been lost.
    """

    def __init__(
        self,
        name: str,
        demand: Demand,
        identity: Identity,
        own_subscriptions: Callable[[], Mapping[str, int] | None],
        on_change: Callable[[], None],
    ) -> None:
        self.name, self.demand, self._identity = name, demand, identity
        self._own_subscriptions, self._on_change = own_subscriptions, on_change
        self.discovery = Discovery(name, demand, self.changed)
        self.bridges, self.traffic, self.claims = BridgeStates(), Traffic(), Claims(name, identity)
        self.oversize, self.refused_logins = Oversize(), RefusedLogins()
        self.logging_check: LoggingCheck | None = None
        self.version: Version | None = None
        self.limits: BrokerLimits | None = None
        self._lacks_states = False  # the broker retains nothing, so it has not told us of the bridges that were up
        self.plugin = PluginReports()
        self.connected = False
        self.problem: str | None = None
        self.connects = self.restarts = 0
        self.losses: list[Loss] = []  # until the daemon takes them into its list
        self.is_back_empty = False  # it has lost what it had stored, and the daemon has yet to note that

        self._timestamp_fields = 1
        self._has_retained_ours = False  # so its limits and access rules let it keep the mark that a daemon leaves
        self._uptime = 0
        self._line_times, self.flooded_at = deque[float](maxlen=_FLOOD_LINES), -math.inf
        self._excused_until: float | None = None  # as `Stalls` had it when we lost the broker
        self._connected_at = self._up_since = self._changed_at = self._reloaded_at = self._restarted_at = -math.inf
        self._snapshot: BrokerState | None = None

    def snapshot(self) -> BrokerState:
        if self._snapshot is None or self._snapshot.filters is not self.demand.outermost.filters:
            discovery = self.discovery
            discovery.our_sessions = set(filter(discovery.table.count_of, discovery.our_sessions))
            self._snapshot = BrokerState(
                self.name,
                connected=self.connected,
                problem=self.problem,
                connects=self.connects,
                connected_at=self._connected_at,
                up_since=self._up_since,
                restarts=self.restarts,
                restarted_at=self._restarted_at,
                reloaded_at=self._reloaded_at,
                version=self.version,
                limits=self.limits,
                plugin=self.plugin.routing_table,
                plugin_refuses_us=self.plugin.refuses_us,
                abilities=self.plugin.abilities,
                surplus=self.plugin.surplus,
                reconnects=dict(self.bridges.reconnects),
                table=discovery.state,
                audited=bool(discovery.audits or discovery.evidence.lacking),
                filters=self.demand.outermost.filters,
                is_quiet=self.traffic.is_quiet,
                bridges=dict(self.bridges.up),
                relays=dict(self.bridges.relays),
                stranded=dict(self.bridges.stranded),
                sessions=frozenset(discovery.our_sessions),
                timed_out=frozenset(self.bridges.timed_out),
                oversize=frozenset(self.bridges.oversize),
                too_large=dict(self.oversize.dropped),
                unmanaged=dict(self.bridges.unmanaged),
                reloads=self.bridges.logged_reloads,
                changed_at=self._changed_at,
                claim_sent=self.claims.answered,
                claimed=self.claims.echoed,
                rivals=self.claims.rivals,
            )
        return self._snapshot

    def changed(self) -> None:
        self._snapshot = None
        self._on_change()

    def report(self, loss: Loss) -> None:
        self.losses.append(loss)
        self._on_change()

    def on_connecting(self, limits: BrokerLimits, now: float) -> None:
        self.limits, self._lacks_states = limits, not limits.retain
        self.plugin, self._up_since = PluginReports(), now
        self.discovery.on_connecting()

    def on_connected(self, now: float) -> None:
        self.connected, self.problem, self.connects = True, None, self.connects + 1
        self._connected_at = self._changed_at = now
        self._excused_until = None
        if not self.claims.knew_a_daemon:
            self._restarted_at, self.is_back_empty = now, self._has_retained_ours and self.connects > 1
        self._presume_states()
        self.changed()

    def _presume_states(self) -> None:
        """Our live connections are taken to be up here. The other end, the probes and the heartbeats show if not."""
        if self._lacks_states and (own := self._own_subscriptions()) is not None:
            self._lacks_states = False
            for name in own.keys() - self.bridges.up.keys():
                self.bridges.on_heard(name)
            self.changed()

    def on_disconnected(self, problem: str, now: float) -> None:
        """Just after a stall of ours, that is no problem of the broker's. Further stalls do not prolong this.

        Nor is it after a flood of log lines, in which answers are dropped, unless the next attempt fails too.
        """
        stalls = self._identity.stalls
        if self.connected or self.problem is None:
            self._changed_at = now
        if self._excused_until is None:
            self._excused_until = stalls.excused_until(now)
        was_behind = self.connected and now < self.flooded_at + _FLOOD_SECONDS
        blamed = None if was_behind or stalls.running_time(now) < self._excused_until else problem
        news = self.connected or blamed != self.problem
        self.connected, self.problem = False, blamed
        self.claims = Claims(self.name, self._identity)
        self.bridges.on_disconnect()
        self.discovery.on_disconnected()
        self._snapshot = None
        if news:
            self.changed()

    def on_session_cleared(self, name: str) -> None:
        self.discovery.our_sessions.discard(name)
        self.changed()

    def on_message(self, message: Message, now: float) -> None:
        topic, payload = message.topic, message.payload
        if topic.startswith(loglines.LOG_ROOT):
            self._on_line(topic, payload, now)
        elif topic.startswith("$SYS/"):
            was_quiet = self.traffic.is_quiet
            self._on_sys(message, now)
            if was_quiet != self.traffic.is_quiet:
                self.changed()
        elif topic.startswith(_RELAY_DROPS):
            self.traffic.on_relay_drops(topic.removeprefix(_RELAY_DROPS), _number(payload))
            self._on_change()
        elif topic.startswith(RELAY_COUNTS):
            self._on_relay_news(topic, payload)
        elif topic.startswith(PLUGIN_ROOT):
            self.audit(now)
            if self.plugin.on_message(message, now):
                self.changed()
        else:
            self._on_daemons_message(topic, payload, now)

    def _on_daemons_message(self, topic: str, payload: bytes, now: float) -> None:
        if topic.startswith(_STRANDED):
            self.bridges.on_note(topic.removeprefix(_STRANDED), payload)
        elif topic.startswith(_CLAIMS):
            self.claims.on_claim(topic, payload, now)
        elif topic == HELLO:
            self.claims.on_hello(payload, now)
        elif topic == LAST_DAEMON:
            self._has_retained_ours |= bool(payload and self.limits and self.limits.retain)
            self.claims.on_last_daemon(payload)
        else:
            return
        self.changed()

    def audit(self, now: float) -> None:
        """Ends an open tick, before anything changes the table."""
        if not self.discovery.end_tick() or (own := self._own_subscriptions()) is None:
            return
        table, links = self.discovery.table, self.plugin.routing_table.links if self.plugin.routing_table else {}
        # A bridge's subscriptions on its own broker are counted, but never logged.
        unlogged = sum(own[name] for name in own if name in self.bridges.up and name not in table and name not in links)
        # Nor are those that the plugin makes, but it says how many its links have in all.
        self.discovery.audit(unlogged + self.plugin.link_subscriptions - sum(map(table.count_of, links)), now)

    def _on_sys(self, message: Message, now: float) -> None:
        topic, payload = message.topic, message.payload
        if topic == UPTIME:
            self._on_uptime(payload, now)
            self.plugin.on_uptime(message)
        elif topic == _VERSION:
            self.version = Version.find(payload.decode(errors="replace"))
            self.changed()
        elif topic.endswith("/state"):
            client = topic.split("/")[-2]
            if payload == b"0" and self.bridges.is_known_down(client):
                return  # a bridge says so again at each dial, for as long as its outage lasts
            self.bridges.on_state(client, payload)
            if self.bridges.up.get(name := client.removesuffix(RELAY_NEAR_SUFFIX)):
                self.refused_logins.on_login(name)
            self._changed_at = now
            self.changed()
        elif (number := _number(payload)) is None:
            return
        elif topic in SUBSCRIPTION_COUNTS:
            self.discovery.counts[topic] = number
        else:
            self.traffic.on_count(topic, number)
            if topic == DROPPED:
                self._on_change()

    def _on_uptime(self, payload: bytes, now: float) -> None:
        """The uptime is the first message of each tick of `$SYS`."""
        self.audit(now)
        self.traffic.on_uptime(now)
        uptime = _number(payload.partition(b" ")[0]) or 0
        if not self.connected:
            if uptime < self._uptime:
                self.restarts, self._restarted_at = self.restarts + 1, now
                self.traffic.on_restart()
            self._up_since = min(self._up_since, now - uptime + 1)
        self._uptime = uptime
        if self.logging_check:
            # This may be the retained copy, which belongs to an earlier moment, so it opens no tick.
            self.logging_check.evidence.sys = True
        elif self.connected:
            self.discovery.begin_tick()
            self._presume_states()

    def _on_relay_news(self, topic: str, payload: bytes) -> None:
        if topic == RELAY_NOTICES_TOPIC.format(topic.split("/")[-2]):
            self._on_notice(payload)
        else:
            self.traffic.on_relay_count(topic, _number(payload))

    def _on_notice(self, line: bytes) -> None:
        if loss := self.oversize.on_notice(line):
            self.report(loss)
            self.changed()

    def _on_thrown_out(self, clients: Iterable[str], now: float) -> None:
        """A reload ends each client whose login no longer passes, and sends no will. So its state would stay "up"."""
        for client in clients:
            if self.bridges.up.get(client.removesuffix(RELAY_NEAR_SUFFIX)):
                self.bridges.on_state(client, b"0")
                self._changed_at = now
                self.changed()

    def _on_line(self, topic: str, line: bytes, now: float) -> None:
        self._line_times.append(now)
        if len(self._line_times) == _FLOOD_LINES and now < self._line_times[0] + 1:
            self.flooded_at = now
        self.audit(now)
        if self.logging_check and (fields := self.logging_check.on_line(line)) is not None:
            self._timestamp_fields = fields
        if topic == _NOTICES:
            self._on_notice(line)
            notice = line.split(b": ", self._timestamp_fields)[-1]
            self.traffic.on_notice(notice)
            self.refused_logins.on_notice(notice, now)
        if not (event := loglines.parse(topic, line, self._timestamp_fields)):
            return
        if isinstance(event, loglines.Disconnected) and self.limits and not self.limits.retain and self.logging_check:
            # Its version is not retained either. But only 2.1 logs the address of a client that has left.
            is_ours = self.logging_check.second_id in event.clients
            self.version = (V2_1 if event.address else V2_0) if is_ours else self.version
        if isinstance(event, loglines.Reloaded):
            self._reloaded_at = now
        elif isinstance(event, loglines.Disconnected) and now < self._reloaded_at + _RELOAD_SECONDS:
            self._on_thrown_out(event.clients, now)
        if self.bridges.on_event(event):
            self._changed_at = now
            self.changed()
        self.discovery.on_event(event, now)


def _number(text: bytes) -> int | None:
    return int(text) if text.isdigit() and len(text) < 20 else None
