"""What one broker's plugin has said."""

from collections import deque

from bridges.mqtt.message import Message
from bridges.plugin.routing_table import IN_FORCE_TOPIC, REFUSING_TOPIC, STAMP, RoutingTable
from bridges.plugin.status import STATUS_TOPIC, Status, Tally

PLUGIN_TOPICS = (IN_FORCE_TOPIC, STATUS_TOPIC)
_CLOCK_READINGS = 5


class PluginReports:
    def __init__(self) -> None:
        self.routing_table: RoutingTable | None = None  # in force; None if the broker has no plugin that we understand
        self.status: Status | None = None
        self.channels: dict[str, Tally] = {}  # by counted filter, each as last reported
        self.refuses_us = False
        self.link_subscriptions = 0  # how many its links held at the last tick of `$SYS`
        self._clock_leads = deque[float](maxlen=_CLOCK_READINGS)

    @property
    def surplus(self) -> frozenset[str]:
        return self.status.surplus if self.status else frozenset()

    @property
    def abilities(self) -> frozenset[str]:
        return self.status.abilities if self.status else frozenset()

    @property
    def clock_lead(self) -> float | None:
        """How far its host's clock is ahead of `now`. A report that was held up shows too little, hence the most."""
        return max(self._clock_leads, default=None)

    def on_message(self, message: Message, now: float) -> bool:
        """Returns whether it bears on what the daemon does."""
        before = self.routing_table, self.refuses_us, self.surplus, self.abilities
        if message.topic == IN_FORCE_TOPIC:
            self.routing_table = RoutingTable.parse(message.payload)
            counted = self.routing_table.counted if self.routing_table else ()
            self.channels = {
                topic_filter: self.channels[topic_filter] for topic_filter in counted if topic_filter in self.channels
            }
        elif message.topic == REFUSING_TOPIC:
            self.refuses_us = True
        elif message.topic == STATUS_TOPIC:
            self.status = Status.parse(message.payload)
            self.channels |= self.status.channels if self.status else {}
            if self.status and self.status.time is not None:
                self._clock_leads.append(self.status.time - now)
        return before != (self.routing_table, self.refuses_us, self.surplus, self.abilities)

    def on_uptime(self, message: Message) -> None:
        held = dict(message.tags).get(STAMP, "")
        self.link_subscriptions = int(held) if held.isdecimal() and len(held) < 10 else 0
