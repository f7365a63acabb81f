"""A loaded `connection` block: the end of a bridge that dials."""

from tests.simulation.model.packets import FOR_EVER, Hello, Options, Publish
from tests.simulation.model.topics import matches

_DEFAULT_RESTART_SECONDS = 5  # the least of Mosquitto's random backoff


class Bridge:
    def __init__(self, broker, config, session):
        self.broker, self.config, self.session, self.name = broker, config, session, config.name
        self.replacement = None  # the config of the last reload, from which 2.1 rebuilds the bridge once it is down
        self.looking_up = False
        self._resolved = False  # the answer of DNS is there, and has not been used
        self.socket = None
        self._loaded, self._announced, self._will = True, False, None
        self._mqtt5 = config.options.get("bridge_protocol_version") == "mqttv50"
        self._lazy, self._demanded = config.options.get("start_type") == "lazy", False
        self._clean = config.flag("cleansession", False)
        self._clean_locally = config.flag("local_cleansession", self._clean)
        self._retains = config.flag("bridge_outgoing_retain", True)  # also in its notifications and its will
        self._remapped = [line for line in config.topics if line.local_prefix or line.remote_prefix]
        self._state_topic = config.flag("notifications", True) and config.options.get(
            "notification_topic", f"$SYS/broker/connection/{config.remote_id}/state"
        )
        session.bridge, session.mqtt5, session.expires_at = self, self._mqtt5, None
        session.expiry, session.saved = FOR_EVER, not self._clean_locally

    @property
    def connected(self):
        return self.session.channel is self

    def wait(self):
        """Mosquitto counts in whole seconds, and 2.0 waits until the one that it has set is past."""
        broker = self.broker
        seconds = self.config.number("restart_timeout", _DEFAULT_RESTART_SECONDS)
        if broker.version == "2.1":
            broker.log("information", f"Bridge {self.name} next backoff will be {1000 * seconds} ms")
        if not self._lazy:
            broker.loop.at(broker.full_second(seconds + (broker.version == "2.0")), self.dial)
        elif self._demanded:
            broker.loop.after(0, self.dial)

    def queues(self, message):
        """While it is down."""
        return (message.qos or self._lazy) and not self._clean_locally

    def on_queued(self):
        if self._lazy and not self._demanded and len(self.session.held) >= self.config.number("threshold", 10):
            self._demanded = True
            self.broker.loop.after(0, self._open if self._resolved else self.dial)

    def dial(self):
        """Until its first dial, a bridge has only the local subscriptions of a session that it has adopted."""
        if not self._loaded or self.socket or self.looking_up or self._resolved:
            return
        broker, session = self.broker, self.session
        self._demanded = False
        if self._clean_locally:
            broker.drop_queue(session, "clean session")
        broker.unsubscribe_all(session)
        for line in self.config.outgoing:
            broker.subscribe(session, line.local, Options(line.qos, no_local=True, as_published=True))
        broker.restore_routes(session)
        self._queue_retained()
        if self._state_topic:
            self._will = Publish(self._state_topic, b"0", retain=True)
            if not self._announced:
                self._announced = True
                broker.route(self._will, session)
        self._log_step(1)
        if broker.host.dns_seconds and not self.config.address[0].replace(".", "").isdigit():
            self.looking_up = True
            broker.loop.after(broker.host.dns_seconds, self._on_answer)
        else:
            self._on_answer()

    def unload(self, *, disconnect):
        """After a DISCONNECT the remote broker publishes no will, and so goes on saying that the bridge is up."""
        self._loaded = False
        if self.socket:
            if disconnect and self.connected:
                self.socket.send("on_disconnect")
            self.socket.close()
        self.session.channel = self.session.bridge = self.socket = None

    def publish_will(self):
        will, self._will = self._will, None
        if will:
            self.broker.route(will, self.session)

    def forward(self, message, wants_ack):
        message = self.broker.as_sent(message, self.session)
        for line in self._remapped:
            if line.direction != "in" and matches(line.local, message.topic):
                message = message._replace(topic=line.remote_prefix + message.topic.removeprefix(line.local_prefix))
                break
        self.socket.send("on_publish", self._as_sent(self._as_carried(message)), wants_ack)

    def on_open(self):
        config, options = self.config, self.config.options
        durable = 0 if self._clean else FOR_EVER
        hello = Hello(
            config.remote_id,
            mqtt5=self._mqtt5,
            clean=self._clean,
            expiry=config.number("bridge_session_expiry_interval", 0) if self._mqtt5 else durable,
            keepalive=config.number("keepalive_interval", 60),
            window=config.number("bridge_receive_maximum", self.broker.window),
            will=None if config.flag("notifications_local_only", False) else self._as_sent(self._will),
            username=options.get("remote_username"),
            password=options.get("remote_password"),
            from_bridge=True,
            try_private=not self._mqtt5 and config.flag("try_private", True),
        )
        self.broker.world.note_login(self.broker.node, config.address, hello, None)
        self.socket.send("on_connect", hello)

    def on_connack(self, remote_window):
        broker, config, socket = self.broker, self.config, self.socket
        socket.keep_alive(config.number("keepalive_interval", 60), 2)
        if self._state_topic:
            up = Publish(self._state_topic, b"1", retain=True)
            if not config.flag("notifications_local_only", False):
                socket.send("on_publish", self._as_sent(up), False)
            broker.route(up, self.session)
        for line in config.topics:
            if line.direction != "out":
                socket.send("on_subscribe", [line.remote], Options(line.qos, self._mqtt5, self._mqtt5), True)
            elif config.flag("bridge_attempt_unsubscribe", True):
                socket.send("on_unsubscribe", [line.remote])
        self.session.attach(self, remote_window if self._mqtt5 else broker.window)
        self._queue_retained()
        broker.emit("bridge_connected", name=self.name)

    def on_publish(self, message, wants_ack):
        for line in self._remapped:
            if line.direction != "out" and matches(line.remote, message.topic):
                message = message._replace(topic=line.local_prefix + message.topic.removeprefix(line.remote_prefix))
                break
        self.broker.receive(self._as_carried(message), self.session, crossed=True)
        if wants_ack:
            self.socket.send("on_puback")

    def on_puback(self):
        self.session.acknowledge()

    def on_suback(self):
        pass

    def on_refused(self):
        self.broker.log("error", "Connection Refused: not authorised")

    def on_closed(self):
        was_up, self.session.channel = self.connected, None
        self.broker.log_ending("closed", self.session)
        self.publish_will()
        self._go_down(was_up)

    def on_timeout(self):
        was_up, self.session.channel = self.connected, None
        # 2.0.11 closes the socket and no more, so its own state topic says 1 until a dial fails outright.
        if self.broker.version == "2.1":
            self.publish_will()
        self._go_down(was_up)

    def _go_down(self, was_up):
        self.socket = None
        if was_up:
            self.broker.emit("bridge_disconnected", name=self.name)
        if self.replacement:
            self.broker.rebuild(self, "disconnect after a reload")
        else:
            self.wait()

    def _on_answer(self):
        """A lazy bridge takes the second step of a dial, like the first, only when a message is queued for it."""
        self.looking_up, self._resolved = False, True
        if self._demanded or not self._lazy:
            self._open()

    def _open(self):
        if self._loaded and self._resolved:
            self._resolved = False
            self._log_step(2)
            self.socket = self.broker.world.network.dial(self.broker.node, self.config.address, self)
            self.socket.keep_alive(self.config.number("keepalive_interval", 60), 1)

    def _log_step(self, step):
        host, port = self.config.address
        self.broker.log("notice", f"Connecting bridge (step {step}) {self.name} ({host}:{port})")

    def _queue_retained(self):
        """A relay's access rules allow only `$SYS`, and `check_retain_source` holds retained values to them."""
        only_sys = self.broker.relay_name and self.broker.config.flag("check_retain_source", False)
        for line in self.config.outgoing:
            for message in self.broker.retained_for(line.local, line.qos):
                if not only_sys or message.topic.startswith("$SYS/"):
                    self.session.deliver(message)

    def _as_sent(self, message):
        return message if self._retains or not message else message._replace(retain=False)

    def _as_carried(self, message):
        return message if self._mqtt5 else message._replace(properties=None, stamp=None)
