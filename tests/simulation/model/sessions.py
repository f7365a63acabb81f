"""A broker's side of a client: the session, and the connection that it has for now."""

from collections import deque

from tests.simulation.model import wording
from tests.simulation.model.packets import Options

_STATE_PREFIX, _STATE_SUFFIX = "$SYS/broker/connection/", "/state"


class Session:
    def __init__(self, broker, client_id):
        self.broker, self.id = broker, client_id
        self.subscriptions = {}
        self.queue, self.in_flight = deque(), deque()
        self.channel = None  # a Connection or a Bridge, while it can send
        self.bridge = None  # the loaded bridge whose local session this is
        self.window, self.expiry, self.expires_at = None, 0, None
        self.mqtt5, self.saved, self.dropping = True, False, False
        self.address = "(null):0"

    @property
    def held(self):
        return [*self.in_flight, *self.queue]

    def attach(self, channel, window):
        """What was in flight is sent again."""
        self.channel, self.window, self.expires_at, self.dropping = channel, window, None, False
        self.queue.extendleft(reversed(self.in_flight))
        self.in_flight.clear()
        self._send_queued()

    def deliver(self, message):
        channel = self.channel
        if channel and (self.window is None or not message.qos):
            channel.forward(message, False)
        elif channel and len(self.in_flight) < self.window:
            self.in_flight.append(message)
            channel.forward(message, True)
        elif self.bridge.queues(message) if self.bridge and not channel else message.qos:
            self._enqueue(message)

    def acknowledge(self):
        self.in_flight.popleft()
        self._send_queued()

    def _enqueue(self, message):
        if len(self.queue) < self.broker.queue_limit:
            self.queue.append(message)
            if self.bridge:
                self.bridge.on_queued()
            return
        self.broker.dropped += 1
        self.broker.report_dropped(self, "full", [message])
        if not self.dropping:
            self.dropping = True
            self.broker.log("notice", f"Outgoing messages are being dropped for client {self.id}.")

    def _send_queued(self):
        while self.queue and (self.window is None or len(self.in_flight) < self.window):
            self.deliver(self.queue.popleft())


class Connection:
    """Handles the packets of one client, which may be another broker's bridge."""

    def __init__(self, broker, socket):
        self._broker, self._socket = broker, socket
        self._hello = self._session = None
        broker.connections[self] = None

    def forward(self, message, wants_ack):
        message = self._broker.as_sent(message, self._session)
        if message:
            self._socket.send("on_publish", message if self._hello.mqtt5 else message._replace(stamp=None), wants_ack)

    def on_connect(self, hello, process=None):
        broker, address = self._broker, self._socket.address
        if not broker.admits(hello):
            broker.log_connection(*wording.ended(broker.version, "refused", hello.client_id, address))
            self._socket.send("on_refused")
            self.close()
            return
        session = broker.take_session(hello, process)
        self._hello, self._session = hello, session
        broker.restore_routes(session)
        session.mqtt5, session.expiry, session.address = hello.mqtt5, hello.expiry, address
        session.saved = bool(hello.expiry) and not hello.clean
        broker.log_connection("notice", wording.connected(broker.version, hello, address))
        self._socket.keep_alive(hello.keepalive, 1.5)
        self._socket.send("on_connack", broker.window)
        session.attach(self, hello.window if hello.mqtt5 or hello.window is None else broker.window)

    def on_subscribe(self, filters, options, retained):
        broker, session = self._broker, self._session
        if self._hello.try_private:
            options = Options(options.qos, no_local=True, as_published=True)
        stored = []
        for topic_filter in broker.as_subscribed(session, filters):
            broker.subscribe(session, topic_filter, options)
            if retained:
                stored += broker.retained_for(topic_filter, options.qos)
            broker.log("subscribe", f"{session.id} {options.qos} {topic_filter}")
        self._socket.send("on_suback")
        for message in stored:
            session.deliver(message)

    def on_unsubscribe(self, filters):
        for topic_filter in filters:
            self._broker.unsubscribe(self._session, topic_filter)
            self._broker.log("unsubscribe", f"{self._session.id} {topic_filter}")
        self._socket.send("on_suback")

    def on_publish(self, message, wants_ack):
        if not self._hello.from_bridge:
            self._broker.reloading_until = 0  # a broker that answers has finished its reload
        if _may_publish(message.topic):
            self._broker.receive(message, self._session, crossed=self._hello.from_bridge)
        if wants_ack:
            self._socket.send("on_puback")

    def on_puback(self):
        self._session.acknowledge()

    def on_disconnect(self, with_will=False):
        self._end("disconnect", with_will)

    def on_closed(self):
        self._end("closed", True)

    def on_timeout(self):
        self._end("timeout", True)

    def close(self):
        """Returns the will, for the caller to publish or not."""
        self._socket.close()
        self._broker.connections.pop(self, None)
        if self._session:
            self._session.channel = None
        return self._hello and self._hello.will

    def _end(self, how, with_will):
        broker, session, will = self._broker, self._session, self.close()
        if session:
            broker.log_connection(*wording.ended(broker.version, how, session.id, session.address))
            if will and with_will:
                broker.route(will, session)
            broker.leave(session)


def _may_publish(topic):
    return not topic.startswith("$SYS") or (topic.startswith(_STATE_PREFIX) and topic.endswith(_STATE_SUFFIX))
