"""Our plugin in a 2.1 broker, after `bridges/plugin/c/`. Accounts, bounds, tallies and devices are left out."""

from collections import Counter
from typing import NamedTuple

from bridges.connection import ID_PREFIX
from bridges.plugin.routing_table import (
    BARE,
    DELETIONS_TOPIC,
    IN_FORCE_TOPIC,
    MOVED_TOPIC,
    PLUGIN_ROOT,
    TABLE_TOPIC,
    WRAPPED,
    RoutingTable,
)
from bridges.plugin.status import ONE_WAY, SHORT_STAMPS, STATUS_TOPIC, Counts
from bridges.plugin.survey import BUSY, SURVEY_TOPIC, SURVEYOR_IDS, SURVEYS
from orchestrator.observe.broker.claims import HELLO
from orchestrator.runtime.watch.resting import RESTING_TOPIC
from tests.simulation.model.packets import Publish
from tests.simulation.model.plugin_clocks import Clocks
from tests.simulation.model.plugin_links import Links
from tests.simulation.model.plugin_surveys import Surveys
from tests.simulation.model.plugin_time import FleetTime

_STATUS_SECONDS, _AT_REST_SECONDS, _REPEAT_PAUSE = 2, 60, 0.3
ABILITIES = SURVEYS, ONE_WAY, SHORT_STAMPS


class Stamp(NamedTuple):
    identity: object
    clock: int = 0
    is_copy: bool = False


class Saved(NamedTuple):
    """At a clean stop. The order is saved as it comes."""

    time: int
    ahead: int
    seen: set
    clocks: Clocks
    replies: list


class Plugin:
    def __init__(self, broker):
        self._is_resting, self._reported, self._reported_at = False, None, 0
        self._broker, self._host, self._loop = broker, broker.host, broker.loop
        self.routing_table, self._text, self._parts = RoutingTable(), None, b""
        self.seen, self.clocks, self.links, self._counts = set(), Clocks(), Links(broker), Counter()
        self._saves, self._will_time, self._late = False, 0, (None, None)
        self._time, self._surveys = FleetTime(broker, self._announce), Surveys()
        self._kept, self._repeated, self._owed, self._repeating = {}, {}, set(), set()  # as in `repeats.c`

    def start(self):
        # Its first release lasts until the broker restarts.
        self._abilities, self._host.has_first_plugin = () if self._host.has_first_plugin else ABILITIES, False
        self._saves, self._will_time = self._broker.config.flag("persistence", False), self._time.read()
        if self._saves and self._host.routing_table:
            self._follow(self._host.routing_table)
        if self._saves and (saved := self._host.plugin_state):
            self._will_time, self.seen, self.clocks = saved.time, set(saved.seen), saved.clocks.after_a_restart()
            self._time.hear(max(saved.time, self._time.wall() + saved.ahead))
            for name, topic in saved.replies:
                self.links.add_reply_route(name, topic)
        self._tick()

    def stop(self):
        if self._saves:
            now = self._time.read()
            self._host.plugin_state = Saved(
                now, now - self._time.wall(), self.seen, self.clocks, list(self.links.replies)
            )

    # The talk with the daemon

    def _tick(self):
        if self._broker.alive:
            self._time.read()
            if not self._is_resting or self._loop.now >= self._reported_at + _AT_REST_SECONDS:
                self._report()
            self._loop.at(self._broker.full_second(_STATUS_SECONDS), self._tick)

    def _report(self):
        counts = " ".join(map(str, Counts(**self._counts)))
        lines = ["status 1", f"counts {counts}", *(() if self._saves else ["unsaved"]), f"time {self._time.wall()}"]
        lines.append(f"able {' '.join(self._abilities)}")
        lines += (f"surplus {name}" for name in self.links.with_surplus())
        before, self._reported_at = self._reported, self._loop.now
        self._reported = [line for line in lines if not line.startswith("time ")]
        if not self._is_resting or self._reported != before:
            self._send(Publish(STATUS_TOPIC, "".join(f"{line}\n" for line in lines).encode(), 0))

    def _send(self, message, session=None):
        """It leaves in the broker's next round."""
        self._loop.after(
            0, lambda: self._broker.alive and (session.deliver if session else self._broker.route)(message)
        )

    def _announce(self, payload, qos, session=None):
        if self.routing_table.links:
            self._send(Publish(MOVED_TOPIC, payload, qos), session)

    def _follow(self, text):
        self.routing_table, self._text = RoutingTable.parse(text), text
        self.links.follow(self.routing_table)
        if not self.routing_table.clocks:
            self.clocks, self._kept = Clocks(), {}

    def _take_part(self, payload):
        heading, _, part = payload.partition(b"\n")
        offset, total = map(int, heading.split())
        if offset not in (0, len(self._parts)):
            self._counts["refused"] += 1
            return
        self._parts = self._parts[:offset] + part
        if len(self._parts) == total:
            self._follow(self._parts)
            self._host.routing_table = self._parts if self._saves else None
            self._send(Publish(IN_FORCE_TOPIC, self._parts))

    def _answer(self, message, source):
        if message.topic == TABLE_TOPIC:
            self._take_part(message.payload)
        elif message.topic == DELETIONS_TOPIC:
            clocks = map(self.clocks.deleted_at, message.payload.decode().split("\n"))
            self._send(Publish(DELETIONS_TOPIC, b"".join(b"%x\n" % clock for clock in clocks), 0), source)
        elif message.topic == SURVEY_TOPIC:
            answer = self._surveys.answer(source, message.payload, self.clocks) if self.routing_table.clocks else BUSY
            self._send(Publish(SURVEY_TOPIC, answer, 0), source)

    # Arriving. Each step returns the message as it goes on, or None.

    def on_arrival(self, message, source):
        if message.topic in (HELLO, RESTING_TOPIC):
            self._is_resting = message.topic == RESTING_TOPIC and bool(message.payload)
        if message.topic == HELLO:
            self._report()
            self._send(Publish(IN_FORCE_TOPIC, self._text or b""))
            return message
        if message.topic.startswith(PLUGIN_ROOT):
            return self._answer(message, source)
        if source and is_bridge(source):
            return self._from_bridge(message, source) if self._text else message
        is_copy = isinstance(message.stamp, str) and self._is_copier(source)
        return self._stamp_anew(message, int(message.stamp, 16) if is_copy else 0)

    def _is_copier(self, session):
        return self.routing_table.clocks and session.id.startswith(f"{ID_PREFIX}copier:")

    def _next_stamp(self, clock=0, is_copy=False):
        self._counts["stamped"] += 1
        self.seen.add(identity := object())
        return Stamp(identity, clock, is_copy)

    def _sort_in(self, message, *, is_lacking):
        self._time.hear(message.stamp.clock)
        if self.clocks.accept(message, is_lacking=is_lacking):
            return self._keep(message)
        self._counts["superseded"] += 1
        if message.stamp.is_copy or self.clocks.was_copied(message):
            return None
        self._repeat(message.topic)
        return message._replace(retain=False)

    def _stamp_anew(self, message, clock=0):
        if message.retain and self.routing_table.clocks and not _is_ours(message.topic):
            if clock:
                return self._sort_in(message._replace(stamp=self._next_stamp(clock, is_copy=True)), is_lacking=True)
            return self._keep(message._replace(stamp=self._next_stamp(self.clocks.publish(message, self._time.read()))))
        if not self.routing_table.is_stamping or _is_ours(message.topic) or message.retain:
            return message._replace(stamp=None)
        return message._replace(stamp=self._next_stamp())

    def _keep(self, message):
        self._kept[message.topic] = Publish(message.topic, message.payload, message.qos, stamp=message.stamp)
        self._owed.discard(message.topic)
        return message

    def _keep_as_copy(self, message):
        self._keep(message._replace(stamp=self._next_stamp(self.clocks.newest(message.topic), is_copy=True)))

    def _repeat(self, topic):
        def send(value):
            self._repeating.remove(value.stamp)
            if self._broker.alive and self._kept.get(topic) is value:
                self._repeated[topic] = value, self._loop.now
                self._broker.route(value)

        if topic not in self._kept or self._kept[topic].stamp.clock != self.clocks.newest(topic):
            if not self.clocks.deleted_at(topic):
                self._owed.add(topic)
                return
            self._keep_as_copy(Publish(topic, b""))
        value, (last, moment) = self._kept[topic], self._repeated.get(topic, (None, 0))
        if value.stamp not in self._repeating:
            self._repeating.add(value.stamp)
            self._loop.after(
                _REPEAT_PAUSE if last is value and self._loop.now < moment + _REPEAT_PAUSE else 0, send, value
            )

    def _from_bridge(self, message, source):
        if source.id in self.routing_table.links:
            self._time.tell_if_due(source)
        if message.topic.startswith(BARE):
            message = message._replace(topic=message.topic.removeprefix(BARE))
            if _is_ours(message.topic) or not self.links.allows(source.id, message.topic):
                self._counts["refused"] += 1
                return None
        elif source.bridge and not self.links.only_receives(source.id):
            message = message._replace(topic=message.topic.removeprefix(WRAPPED))
        if message.topic == MOVED_TOPIC:
            return self._time.on_announcement(message.payload, source)
        if _is_ours(message.topic):
            return message
        if reply_to := getattr(message.properties, "ResponseTopic", None):
            self.links.add_reply_route(source.id, reply_to)
        return self._if_new(message)

    def _if_new(self, message):
        stamp = message.stamp
        if message.qos == 2 or not self.routing_table.is_stamping or (message.retain and not self.routing_table.clocks):
            return message
        if not isinstance(stamp, Stamp):
            return self._stamp_anew(message) if self.routing_table.clocks else message
        if stamp.identity in self.seen:
            self._counts["dropped"] += 1
            return None
        self.seen.add(stamp.identity)
        return self._sort_in(message, is_lacking=False) if message.retain and stamp.clock else message

    # Leaving

    def on_departure(self, message, session):
        stamp = message.stamp
        if is_bridge(session):
            is_for_link = session.id in self.routing_table.links and not _is_ours(message.topic)
            return self._to_link(message, session) if is_for_link else message
        if self.routing_table.clocks and session.id.startswith(SURVEYOR_IDS) and message.topic != SURVEY_TOPIC:
            return self._surveys.note(session, message, self._found(message)) if message.retain else None
        if message.retain and self._is_copier(session):
            return message._replace(stamp=f"{self._found(message):x}")
        if message.topic == "$SYS/broker/uptime" and session.id.startswith(f"{ID_PREFIX}collector:"):
            return message._replace(stamp=str(self.links.subscriptions_held()))
        if stamp is None:
            return message
        is_copy = isinstance(stamp, Stamp) and stamp.is_copy and not self._is_copier(session)
        return message._replace(stamp=None, retain=message.retain or is_copy)

    def _found(self, message):
        clock = self.clocks.found(message, message.stamp.clock if isinstance(message.stamp, Stamp) else 0)
        if message.topic in self._owed and clock == self.clocks.newest(message.topic):
            self._keep_as_copy(message)
            self._repeat(message.topic)
        return clock

    def _to_link(self, message, session):
        stamp = message.stamp
        if isinstance(stamp, Stamp) and stamp.clock:
            message = message._replace(retain=True)
        if stamp is None and message.topic != MOVED_TOPIC:
            stamp = self._stamp_late(message, session.id)
        elif message.retain and isinstance(stamp, Stamp) and self.clocks.follows_will(message, stamp.clock, session.id):
            stamp = self._next_stamp(self.clocks.publish_late(message, 0))
        return message._replace(topic=message.topic if session.bridge else WRAPPED + message.topic, stamp=stamp)

    def _stamp_late(self, message, link):
        """For a will, or for what was queued while there was no plugin. Its stamp is remembered only for a moment."""
        if self._late[0] != (which := (message.topic, message.payload, self._loop.now)):
            clock = self.clocks.publish_late(message, self._will_time) if message.retain else 0
            self._late = which, self._next_stamp(clock)
        if message.retain:
            self.clocks.note_will(message, link)
        return self._late[1]


def is_bridge(session):
    return session.id.startswith(ID_PREFIX) and session.id.count(":") == 3


def _is_ours(topic):
    return topic.startswith(("$SYS/", "$bridgewright")) and topic != MOVED_TOPIC
