"""Ordinary clients, for a scenario to use without awaiting. They sit beside their broker, with no network between."""

from collections import Counter

from tests.simulation.model.packets import FOR_EVER, Hello, Options, Publish
from tests.simulation.model.topics import matches


class Device:
    """It connects again by itself soon after its broker has started, and subscribes again.

    To the broker it is its own socket.
    """

    def __init__(self, host, client_id, *, persistent=False, mqtt5=False):
        self.host, self.id = host, client_id
        self.filters = {}  # the QoS of each
        self.received = Counter()  # copies, by topic and payload
        self.disconnections = 0  # that it did not ask for
        self.address = None
        self._options = {"mqtt5": mqtt5, "clean": not persistent, "expiry": FOR_EVER if persistent else 0}
        self._connection = None
        self.connect()

    @property
    def connected(self):
        return self._connection is not None

    def wants(self, topic):
        return any(matches(topic_filter, topic) for topic_filter in self.filters)

    def copies(self, message):
        """Of what `publish` returned."""
        return self.received[message]

    def connect(self):
        self.host.clients[self] = None
        self.reconnect()

    def reconnect(self):
        host = self.host
        if self in host.clients and not self.connected and host.running and host.broker.ready:
            username, password = host.login or (None, None)
            self.address = f"127.0.0.1:{host.world.next_number() % 30_000 + 30_000}"
            self._connection = host.broker.accept(self)
            self._connection.on_connect(Hello(self.id, username=username, password=password, **self._options))
            for topic_filter, qos in list(self.filters.items()):
                self.subscribe(topic_filter, qos)

    def subscribe(self, topic_filter, qos=1):
        self.filters[topic_filter] = qos
        if self.connected:
            self._connection.on_subscribe([topic_filter], Options(qos), True)

    def unsubscribe(self, topic_filter):
        del self.filters[topic_filter]
        if self.connected:
            self._connection.on_unsubscribe([topic_filter])

    def publish(self, topic, payload=None, *, qos=1, retain=False):
        """Returns the topic and the payload, which is a new number unless given; None if the broker is down."""
        if not self.connected:
            return None
        payload = b"%d" % self.host.world.next_number() if payload is None else payload
        self.host.broker.receive(Publish(topic, payload, qos, retain), None, crossed=False)
        return topic, payload

    def leave(self, *, abruptly=False):
        """A persistent session stays on the broker, and `connect` resumes it."""
        self.host.clients.pop(self, None)
        connection, self._connection = self._connection, None
        if connection and abruptly:
            connection.on_closed()
        elif connection:
            connection.on_disconnect()

    def send(self, name, *args):
        if name == "on_publish":
            self.received[args[0].topic, args[0].payload] += 1

    def close(self):
        if self.connected:
            self._connection = None
            self.disconnections += 1

    def keep_alive(self, keepalive, periods):
        pass
