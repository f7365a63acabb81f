"""From the messages of one broker to what we know of it. `runtime/watch/monitor.py` feeds it."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping

from bridges.connection import (
    DROPPED,
    NAME,
    PROBE_TOPIC,
    RELAY_DROPS_TOPIC,
    RELAY_NEAR_SUFFIX,
    RELAY_NOTICES_TOPIC,
    STATE_TOPIC,
    STRANDED_TOPIC,
)
from bridges.limits import BrokerLimits
from bridges.mosquitto import loglines
from bridges.mosquitto.dump import Dump
from bridges.mosquitto.version import V2_0, V2_1, Version
from bridges.mqtt.message import Message
from bridges.plugin.routing_table import PLUGIN_ROOT
from orchestrator.observe.broker.bridge_states import BridgeStates
from orchestrator.observe.broker.claims import CLAIM, HELLO, LAST_DAEMON, Claims, Identity
from orchestrator.observe.broker.demand import Demand
from orchestrator.observe.broker.oversize import Oversize
from orchestrator.observe.broker.plugin import PLUGIN_TOPICS, PluginReports
from orchestrator.observe.broker.refused_logins import RefusedLogins
from orchestrator.observe.broker.table import Counts, Table, TableState
from orchestrator.observe.broker.traffic import COUNT_TOPICS, RELAY_COUNTS, Traffic
from orchestrator.observe.losses.record import Loss
from orchestrator.observe.setup import Evidence, LoggingCheck
from orchestrator.observe.snapshot import BrokerState

log = logging.getLogger(__name__)

UPTIME, _VERSION = "$SYS/broker/uptime", "$SYS/broker/version"
_COUNTS = ("$SYS/broker/subscriptions/count", "$SYS/broker/shared_subscriptions/count")
SYS_FILTERS = (f"{loglines.LOG_ROOT}#", UPTIME, _VERSION, *_COUNTS, *COUNT_TOPICS)
_WILDCARDS = (form.format("+") for form in (STATE_TOPIC, PROBE_TOPIC, RELAY_DROPS_TOPIC, STRANDED_TOPIC, CLAIM))
FILTERS = (*SYS_FILTERS, *_WILDCARDS, f"{RELAY_COUNTS}#", HELLO, LAST_DAEMON, *PLUGIN_TOPICS)
_CLAIMS, _RELAY_DROPS, _STRANDED = (topic.format("") for topic in (CLAIM, RELAY_DROPS_TOPIC, STRANDED_TOPIC))
_NOTICES = f"{loglines.LOG_ROOT}N"
_RELOAD_SECONDS = 2
_ENTRIES_A_FILTER = 4  # a table may have this many times the limit on filters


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
        self.table, self.table_state = Table(), TableState.INCOMPLETE
        self.bridges, self.traffic, self.claims = BridgeStates(), Traffic(), Claims(name, identity)
        self.evidence, self.oversize, self.refused_logins = Evidence(), Oversize(), RefusedLogins()
        self.logging_check: LoggingCheck | None = None
        self.version: Version | None = None
        self.limits: BrokerLimits | None = None
        self._lacks_states = False  # the broker retains nothing, so it has not told us of the bridges that were up
        self.plugin = PluginReports()
        self.connected = self.is_dumping = False
        self.problem: str | None = None
        self.connects = self.restarts = 0
        self.ticks = self.audits = 0  # on the present connection
        self.expired: set[str] = set()  # filters whose linger time is over
        self.losses: list[Loss] = []  # until the daemon takes them into its list
        self.is_back_empty = False  # it has lost what it had stored, and the daemon has yet to note that

        self._timestamp_fields = 1
        self._counts: dict[str, int] = {}
        self._tick_open = False
        self._has_retained_ours = False  # so its limits and access rules let it keep the mark that a daemon leaves
        self._is_unlistable = False  # a dump was due, and has not made the table whole
        self._mismatches = self._audited_edition = self._uptime = 0
        self._our_sessions: set[str] = set()
        self._connected_at = self._up_since = self._changed_at = self._reloaded_at = self._restarted_at = -math.inf
        self._snapshot: BrokerState | None = None

    def snapshot(self) -> BrokerState:
        if self._snapshot is None:
            self._our_sessions = {name for name in self._our_sessions if self.table.count_of(name)}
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
                surplus=self.plugin.surplus,
                reconnects=dict(self.bridges.reconnects),
                table=self.table_state,
                audited=bool(self.audits or self.evidence.lacking),
                filters=self.demand.filters,
                lingering=self.demand.is_lingering,
                is_quiet=self.traffic.is_quiet,
                bridges=dict(self.bridges.up),
                relays=dict(self.bridges.relays),
                stranded=dict(self.bridges.stranded),
                sessions=frozenset(self._our_sessions),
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

    def hold(self, filters: Iterable[str]) -> bool:
        """Adds to the demand. Returns whether any of the filters is new."""
        if is_new := self.demand.hold(filters):
            self.changed()
        return is_new

    def report(self, loss: Loss) -> None:
        self.losses.append(loss)
        self._on_change()

    @property
    def has_both_counts(self) -> bool:
        return len(self._counts) == len(_COUNTS)

    @property
    def needs_audit(self) -> bool:
        """If not, the next tick may as well end this one, which spares a round trip."""
        settled = self.table_state is TableState.VERIFIED and self._audited_edition == self.table.edition
        return not settled or self.demand.is_lingering

    @property
    def is_too_large_to_dump(self) -> bool:
        return self._counts.get(_COUNTS[0], 0) > self._most_entries

    def on_connecting(self, limits: BrokerLimits, now: float) -> None:
        self.limits, self._lacks_states = limits, not limits.retain
        self._counts, self.ticks, self.audits, self._tick_open, self._up_since = {}, 0, 0, False, now
        self.plugin = PluginReports()

    def on_connected(self, now: float) -> None:
        self.connected, self.problem, self.connects = True, None, self.connects + 1
        self._connected_at = self._changed_at = now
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
        if self.connected or self.problem is None:
            self._changed_at = now
        news = problem != self.problem
        self.connected, self.is_dumping, self.problem = False, False, problem
        self.table_state, self._mismatches, self._is_unlistable = TableState.INCOMPLETE, 0, False
        self.claims = Claims(self.name, self._identity)
        self.bridges.on_disconnect()
        self.table.lose_track()
        self._snapshot = None
        if news:
            self.changed()

    def on_dumping(self) -> None:
        self.is_dumping = True
        self.table.expect_dump()

    def on_dump(self, dump: Dump | None, now: float) -> None:
        self._tick_open = self.is_dumping = False
        self.table.adopt(dump, any_shared=self._counts.get(_COUNTS[1]) != 0)
        if dump:
            self.demand.add(self.table, now)
            self._our_sessions.update(filter(NAME.fullmatch, self.table.clients()))
            self.changed()

    def on_unlistable(self) -> None:
        """No dump can be had, or one did not help. Unless the log alone explains the counts, the broker gets all."""
        self._is_unlistable = True
        if self.evidence.lacking:
            self.hold(self.demand.rules.if_unknown)

    def on_session_cleared(self, name: str) -> None:
        self._our_sessions.discard(name)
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
        """Ends an open tick. The table is now as it was when the broker counted, so the two can be compared."""
        was_open, self._tick_open = self._tick_open, False
        if not was_open or not self.has_both_counts:
            return
        # A bridge's subscriptions on its own broker are counted, but never logged.
        own = self._own_subscriptions()
        if own is None:
            return
        links = self.plugin.routing_table.links if self.plugin.routing_table else {}
        unlisted = (name for name in own if name in self.bridges.up and name not in self.table and name not in links)
        unlogged = sum(map(own.__getitem__, unlisted))
        # Nor are those that the plugin makes, but it says how many its links have in all.
        unlogged += self.plugin.link_subscriptions - sum(map(self.table.count_of, links))
        counts = Counts(self._counts[_COUNTS[0]] - unlogged, self._counts[_COUNTS[1]])
        verdict = TableState.INCOMPLETE if self.evidence.lacking else self.table.audit(counts)
        before = self.table_state, self.demand.is_lingering, self.demand.filters
        self.audits, self._audited_edition = self.audits + 1, self.table.edition
        self._accept(verdict)
        if verdict is TableState.VERIFIED:
            self.expired, self._is_unlistable = self.demand.expired(self.table, now), False
        elif self.table_state is TableState.INCOMPLETE:
            self.demand.doubt()
            if self._is_unlistable:
                self.demand.hold(self.demand.rules.if_unknown)
        if self.audits == 1 or before != (self.table_state, self.demand.is_lingering, self.demand.filters):
            self.changed()

    def _accept(self, verdict: TableState) -> None:
        self._mismatches = 0 if verdict is TableState.VERIFIED else self._mismatches + 1
        # One tick can fall between a bridge's start and its subscribing, so a single mismatch is passed over.
        if self.table_state is TableState.VERIFIED and self._mismatches == 1:
            return
        # Uncertainty comes and goes with MQTT 5 clients, so it is left to the metrics.
        if (verdict is TableState.INCOMPLETE) != (self.table_state is TableState.INCOMPLETE and self.audits > 1):
            log.info("The subscription table of %s is %s.", self.name, verdict)
        self.table_state = verdict

    @property
    def _most_entries(self) -> int:
        return _ENTRIES_A_FILTER * self.demand.rules.most_filters + 10_000

    def _on_sys(self, message: Message, now: float) -> None:
        topic, payload = message.topic, message.payload
        if topic == UPTIME:
            self._on_uptime(payload, now)
            self.plugin.on_uptime(message)
        elif topic == _VERSION:
            self.version = Version.find(payload.decode(errors="replace"))
            self.changed()
        elif topic.endswith("/state"):
            self.bridges.on_state(client := topic.split("/")[-2], payload)
            if self.bridges.up.get(name := client.removesuffix(RELAY_NEAR_SUFFIX)):
                self.refused_logins.on_login(name)
            self._changed_at = now
            self.changed()
        elif (number := _number(payload)) is None:
            return
        elif topic in _COUNTS:
            self._counts[topic] = number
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
            self._tick_open = True
            self.ticks += 1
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
        subscriptions = self.table.apply(event)
        ours = {client for client, _ in subscriptions if NAME.fullmatch(client)} - self._our_sessions
        self._our_sessions |= ours
        if self.demand.add_live(subscriptions, now) or ours:
            self.changed()
        if len(self.table) > self._most_entries:
            log.warning("%s has more subscriptions than limits.filters allows for; its routes stay.", self.name)
            self.table = Table()


def _number(text: bytes) -> int | None:
    return int(text) if text.isdigit() and len(text) < 20 else None
