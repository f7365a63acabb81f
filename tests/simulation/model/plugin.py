"""Our plugin in a 2.1 broker, after `bridges/plugin/c/`. Accounts, bounds, tallies and takeovers are left out."""

from collections import Counter
from typing import NamedTuple

from bridges.connection import ID_PREFIX
from bridges.plugin.orders import BARE, DELETIONS_TOPIC, IN_FORCE_TOPIC, ORDER_TOPIC, PLUGIN_ROOT, WRAPPED, Order
from bridges.plugin.status import STATUS_TOPIC, Counts
from orchestrator.observe.claims import HELLO
from tests.simulation.model.packets import Publish
from tests.simulation.model.plugin_clocks import Clocks
from tests.simulation.model.plugin_links import Links

_STATUS_SECONDS = 2


class Stamp(NamedTuple):
    identity: object
    clock: int = 0
    is_copy: bool = False


class Saved(NamedTuple):
    """At a clean stop. The order is saved as it comes."""

    time: int
    seen: set
    clocks: Clocks
    replies: list


class Plugin:
    def __init__(self, broker):
        self._broker, self._host, self._loop = broker, broker.host, broker.loop
        self.order, self._text, self._parts = Order(), None, b""
        self.seen, self.clocks, self.links, self._counts = set(), Clocks(), Links(broker), Counter()
        self._saves, self._will_time, self._late = False, 0, (None, None)

    def start(self):
        self._saves, self._will_time = self._broker.config.flag("persistence", False), self._wall_time()
        if self._saves and self._host.plugin_order:
            self._follow(self._host.plugin_order)
        if self._saves and (saved := self._host.plugin_state):
            self._will_time, self.seen, self.clocks = saved.time, set(saved.seen), saved.clocks.after_a_restart()
            for name, topic in saved.replies:
                self.links.add_reply_route(name, topic)
        self._tick()

    def stop(self):
        if self._saves:
            self._host.plugin_state = Saved(self._wall_time(), self.seen, self.clocks, list(self.links.replies))

    def _wall_time(self):
        return round((1_800_000_000 + self._loop.now) * 1e6)

    # The talk with the daemon

    def _tick(self):
        if self._broker.alive:
            self._report()
            self._loop.at(self._broker.full_second(_STATUS_SECONDS), self._tick)

    def _report(self):
        counts = " ".join(map(str, Counts(**self._counts)))
        lines = ["status 1", f"counts {counts}", *(() if self._saves else ["unsaved"])]
        lines += (f"surplus {name}" for name in self.links.with_surplus())
        self._send(Publish(STATUS_TOPIC, "".join(f"{line}\n" for line in lines).encode(), 0))

    def _send(self, message, session=None):
        """It leaves in the broker's next round."""
        self._loop.after(
            0, lambda: self._broker.alive and (session.deliver if session else self._broker.route)(message)
        )

    def _follow(self, text):
        self.order, self._text = Order.parse(text), text
        self.links.follow(self.order)
        if not self.order.clocks:
            self.clocks = Clocks()

    def _take_part(self, payload):
        heading, _, part = payload.partition(b"\n")
        offset, total = map(int, heading.split())
        if offset not in (0, len(self._parts)):
            self._counts["refused"] += 1
            return
        self._parts = self._parts[:offset] + part
        if len(self._parts) == total:
            self._follow(self._parts)
            self._host.plugin_order = self._parts if self._saves else None
            self._send(Publish(IN_FORCE_TOPIC, self._parts))

    def _answer(self, message, source):
        if message.topic == ORDER_TOPIC:
            self._take_part(message.payload)
        elif message.topic == DELETIONS_TOPIC:
            clocks = map(self.clocks.deleted_at, message.payload.decode().split("\n"))
            self._send(Publish(DELETIONS_TOPIC, b"".join(b"%x\n" % each for each in clocks), 0), source)

    # Arriving. Each step returns the message as it goes on, or None.

    def on_arrival(self, message, source):
        if message.topic == HELLO:
            self._send(Publish(IN_FORCE_TOPIC, self._text or b""))
            self._report()
            return message
        if message.topic.startswith(PLUGIN_ROOT):
            return self._answer(message, source)
        if source and is_bridge(source):
            return self._from_bridge(message, source) if self._text else message
        is_copy = isinstance(message.stamp, str) and self._is_copier(source)
        return self._stamp_anew(message, int(message.stamp, 16) if is_copy else 0)

    def _is_copier(self, session):
        return self.order.clocks and session.id.startswith(f"{ID_PREFIX}copier:")

    def _next_stamp(self, clock=0, is_copy=False):
        self._counts["stamped"] += 1
        self.seen.add(identity := object())
        return Stamp(identity, clock, is_copy)

    def _is_newest(self, message, clock, *, is_lacking):
        is_accepted = self.clocks.accept(message, clock, is_lacking=is_lacking)
        self._counts["superseded"] += not is_accepted
        return is_accepted

    def _stamp_anew(self, message, clock=0):
        has_clock = message.retain and self.order.clocks
        is_copy = bool(has_clock and clock)
        if is_copy and not self._is_newest(message, clock, is_lacking=True):
            return None
        if not is_copy:
            clock = self.clocks.publish(message, self._wall_time()) if has_clock else 0
        if not self.order.is_stamping or _is_ours(message.topic) or (message.retain and not has_clock):
            return message._replace(stamp=None)
        if not message.retain:
            self._broker.world.stamped.add((message.topic, message.payload))
        return message._replace(stamp=self._next_stamp(clock, is_copy))

    def _from_bridge(self, message, source):
        if message.topic.startswith(BARE):
            message = message._replace(topic=message.topic.removeprefix(BARE))
            if _is_ours(message.topic) or not self.links.allows(source.id, message.topic):
                self._counts["refused"] += 1
                return None
        elif source.bridge:
            message = message._replace(topic=message.topic.removeprefix(WRAPPED))
        if _is_ours(message.topic):
            return message
        if reply_to := getattr(message.properties, "ResponseTopic", None):
            self.links.add_reply_route(source.id, reply_to)
        return self._if_new(message)

    def _if_new(self, message):
        stamp = message.stamp
        if message.qos == 2 or (message.retain and not self.order.clocks):
            return message
        if not isinstance(stamp, Stamp):
            return self._stamp_anew(message) if self.order.clocks else message
        if stamp.identity in self.seen:
            self._counts["dropped"] += 1
            return None
        self.seen.add(stamp.identity)
        is_current = not (message.retain and stamp.clock) or self._is_newest(message, stamp.clock, is_lacking=False)
        return message if is_current else None

    # Leaving

    def on_departure(self, message, session):
        stamp = message.stamp
        if is_bridge(session):
            is_for_link = session.id in self.order.links and not _is_ours(message.topic)
            return self._to_link(message, session) if is_for_link else message
        if message.retain and self._is_copier(session):
            clock = self.clocks.found(message, stamp.clock if isinstance(stamp, Stamp) else 0)
            return message._replace(stamp=f"{clock:x}")
        if message.topic == "$SYS/broker/uptime" and session.id.startswith(f"{ID_PREFIX}collector:"):
            return message._replace(stamp=str(self.links.subscriptions_held()))
        if stamp is None:
            return message
        return message._replace(stamp=None, retain=message.retain or (isinstance(stamp, Stamp) and stamp.is_copy))

    def _to_link(self, message, session):
        stamp = message.stamp
        if stamp is None:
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
    return topic.startswith(("$SYS/", "$bridgewright"))
