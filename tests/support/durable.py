"""Clients that keep their session and reconnect, as those of an operator who wants to lose nothing."""

import asyncio
import contextlib
import threading
import time
from collections import Counter

import paho.mqtt.client as mqtt

from tests.support.rig import eventually


class Durable:
    def __init__(self, address, client_id, login=None):
        self.received, self.acknowledged = Counter(), []  # by topic and payload
        self.arrived_at = {}  # of the first copy
        self.resent = Counter()  # the copies that are MQTT's own: a packet that the broker sends again after a break
        self.latest, self._packet_ids = {}, {}  # the first by topic
        self._subscribed, self._lock, self._unacknowledged, self._early = 0, threading.Lock(), {}, set()
        self._client = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, client_id, clean_session=False)
        client.on_message = lambda _, __, message: self._on_message(message)
        client.on_subscribe = lambda *_: setattr(self, "_subscribed", self._subscribed + 1)
        client.on_publish = lambda _, __, number, *___: self._on_acknowledgement(number)
        if login:
            client.username_pw_set(*login)
        client.reconnect_delay_set(0.1, 0.5)
        client.connect(*address)
        client.loop_start()

    async def subscribe(self, topic_filter):
        before = self._subscribed
        self._client.subscribe(topic_filter, 1)
        await eventually(lambda: self._subscribed > before, "the subscription")

    def publish(self, topic, payload, *, qos=1, retain=False):
        """While the broker is down nothing is sent, and so nothing is promised."""
        if self._client.is_connected():
            number = self._client.publish(topic, payload, qos, retain).mid
            with self._lock:
                self._unacknowledged[number] = topic, payload
                if number in self._early:
                    self._early.remove(number)
                    self.acknowledged.append(self._unacknowledged.pop(number))

    async def close(self):
        self._client.disconnect()
        with contextlib.suppress(AttributeError):  # paho raises it if its thread ends just as it is to be joined
            await asyncio.to_thread(self._client.loop_stop)

    def _on_message(self, packet):
        message = packet.topic, packet.payload
        if packet.dup and self._packet_ids.get(message) == packet.mid:
            self.resent[message] += 1
        self._packet_ids[message], self.latest[packet.topic] = packet.mid, packet.payload
        self.arrived_at.setdefault(message, time.monotonic())
        self.received[message] += 1

    def _on_acknowledgement(self, number):
        """It can come before `publish` has learned the message's number."""
        with self._lock:
            if number in self._unacknowledged:
                self.acknowledged.append(self._unacknowledged.pop(number))
            else:
                self._early.add(number)
