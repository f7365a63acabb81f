"""The plugin's clock of each retained topic, after its `memory/retained.c`. A payload stands for its hash."""

from collections import defaultdict
from dataclasses import dataclass, field


@dataclass
class _Topic:
    clock: int = 0
    payload: bytes | None = None
    last_arrival: int = 0
    is_stored: bool = False
    is_copy: bool = False
    will_sent_to: set = field(default_factory=set)


class Clocks:
    def __init__(self):
        self._topics = defaultdict(_Topic)

    def after_a_restart(self):
        loaded = Clocks()
        for name, topic in self._topics.items():
            loaded._topics[name] = _Topic(topic.clock, topic.payload, topic.last_arrival)
        return loaded

    def publish_late(self, message, time):
        topic = self._topics[message.topic]
        topic.clock, topic.payload, topic.is_stored = max(time, topic.clock + 1), message.payload, True
        topic.is_copy = False
        return topic.clock

    def publish(self, message, time):
        topic = self._topics[message.topic]
        topic.last_arrival, topic.will_sent_to = self.publish_late(message, time), set()
        return topic.clock

    def accept(self, message, *, is_lacking):
        topic, clock = self._topics[message.topic], message.stamp.clock
        if (clock, message.payload) > (topic.clock, topic.payload or b""):
            topic.clock, topic.payload = clock, message.payload
        elif not is_lacking or topic.is_stored or message.payload != topic.payload:
            return False
        topic.last_arrival, topic.will_sent_to, topic.is_stored = clock, set(), True
        topic.is_copy = message.stamp.is_copy
        return True

    def was_copied(self, message):
        topic = self._topics[message.topic]
        return topic.is_copy and (topic.clock, topic.payload) == (message.stamp.clock, message.payload)

    def newest(self, name):
        return self._topics[name].clock

    def found(self, message, clock):
        topic = self._topics[message.topic]
        is_newest = message.payload == topic.payload
        if clock > topic.clock:
            topic.last_arrival = clock
        if clock > topic.clock or (not is_newest and clock in (0, topic.last_arrival)):
            return self.publish_late(message, clock)
        topic.is_stored = is_newest
        return topic.clock if is_newest else clock

    def deleted_at(self, name):
        return self._topics[name].clock if self._topics[name].payload == b"" else 0

    def deleted(self):
        return [name for name, topic in self._topics.items() if topic.payload == b""]

    def note_will(self, message, link):
        self._topics[message.topic].will_sent_to.add(link)

    def follows_will(self, message, clock, link):
        topic = self._topics[message.topic]
        if follows := link in topic.will_sent_to and clock == topic.last_arrival < topic.clock:
            topic.will_sent_to.remove(link)
        return follows
