"""One Mosquitto process, from its start to its end. A relay is one too."""

import math

from tests.simulation.model import wording
from tests.simulation.model.bridge import Bridge
from tests.simulation.model.config import BadConfigError
from tests.simulation.model.packets import FOR_EVER, Publish
from tests.simulation.model.plugin import Plugin, is_bridge
from tests.simulation.model.sessions import Connection, Session
from tests.simulation.model.topics import Tree, matches

MOST_HOPS = 30
# Where loops branch, the copies multiply long before any has made its last hop.
MOST_CROSSINGS = 300
_EPOCH = 1_800_000_000
_LOG_LINE_BYTES = 999
_SIGNAL_SECONDS = 0.0001
_SYS_EXPIRY_SECONDS = 60  # on 2.0.11


class Broker:
    """`read_config` parses the files as they are at that moment. A relay has a `relay_name`, and no listener."""

    def __init__(self, host, version, read_config, relay_name=None):
        self.host, self.version, self.relay_name = host, version, relay_name
        self.world, self.loop, self.node = host.world, host.world.loop, host.name
        self.alive, self.ready = True, False
        self.crashed = None  # why
        self.config, self._read_config = None, read_config
        self.sessions, self.connections, self.bridges, self.retained = {}, {}, [], {}
        self.received = self.dropped = 0
        self.plugin = Plugin(self) if host.has_plugin and not relay_name else None
        self.queue_limit = self.window = 0
        self.reloading_until = 0
        self._tree, self._shared = Tree("", "$SYS"), Tree("")
        self._logged, self._counts, self._sys_expires = (), {}, {}
        self._began, self._ticking, self._duplicates = self.loop.now, False, False
        self._cause = None  # the process whose signal or connection is being acted on
        self._corrupted = None  # why the next reload will crash

    def emit(self, kind, **facts):
        self.world.emit(kind, self.node, self._cause, relay=self.relay_name, **facts)

    def full_second(self, ahead):
        """The time at which the host's clock has gone on by so many whole seconds."""
        return math.floor(self.loop.now - self.host.clock_phase + 1e-9) + ahead + self.host.clock_phase

    # The process

    def start(self, database=None, cause=None):
        """Loading is over: it listens, catches signals, and dials its bridges."""
        if not self.alive:
            return
        self._cause = cause
        try:
            self._configure(self._read_config())
        except BadConfigError as error:
            self.crash(f"it does not start: {error}")
            return
        if self._lacks_acl_file():
            self.crash("it does not start: its acl_file is missing")
            return
        self.queue_limit = self.config.number("max_queued_messages", 1000) or FOR_EVER
        self.window = self.config.number("max_inflight_messages", 20) or 65_535
        if database and self.config.flag("persistence", False):
            self._restore(*database)
        if self.plugin:
            self.plugin.start()
        self.ready = True
        if not self.relay_name:
            self.world.network.listeners[self.host.address] = self.accept
            self.emit("broker_started")
        if self.config.number("sys_interval", 10):
            version = f"mosquitto version {wording.FULL_VERSIONS[self.version]}"
            self.route(Publish("$SYS/broker/version", version.encode(), 2, True))
            self._tick()
        for config in self.config.bridges:
            self._load(config).dial()
        self._cause = None

    def stop(self):
        """As on SIGTERM. Returns what it saves, if it has persistence."""
        ready = self.ready
        for will in self._end():
            self.route(will)
        if self.plugin:
            self.plugin.stop()
        if not ready or not self.config.flag("persistence", False):
            return None
        sessions = [
            (
                session.id,
                session.expiry,
                session.expires_at or self.loop.now + session.expiry,
                dict(session.subscriptions),
                session.held,
            )
            for session in self.sessions.values()
            if session.saved
        ]
        return sessions, {topic: each for topic, each in self.retained.items() if not topic.startswith("$SYS")}

    def kill(self):
        self._end()

    def crash(self, why):
        self.crashed = why
        self._end()
        self.emit("crash", why=why)

    def signal(self, name, cause=None):
        if not self.ready:
            self._cause = cause
            self.crash(f"SIG{name} came while it was starting")
        elif name == "USR2":
            self.loop.after(_SIGNAL_SECONDS, self._print_subscriptions)
        elif self.loop.now < self.reloading_until:
            self.world.emit("signal_lost", self.node, cause)
        else:
            self.host.reads_config_at = self.loop.now + _SIGNAL_SECONDS
            self.loop.after(_SIGNAL_SECONDS, self._on_hangup, cause)

    def _end(self):
        """Closes every socket, and returns the clients' wills."""
        if self.ready and not self.relay_name:
            del self.world.network.listeners[self.host.address]
        self.alive = self.ready = False
        wills = [connection.close() for connection in list(self.connections)]
        while self.bridges:
            bridge = self.bridges.pop()
            bridge.unload(disconnect=False)
            self._report_bridge("bridge_unloaded", bridge)
        return [will for will in wills if will]

    def _restore(self, sessions, retained):
        self.retained.update(retained)
        for client_id, expiry, expires_at, subscriptions, held in sessions:
            session = self.sessions[client_id] = Session(self, client_id)
            session.expiry, session.saved = expiry, True
            session.queue.extend(held)
            for topic_filter, options in subscriptions.items():
                self.subscribe(session, topic_filter, options)
            self._expire_at(session, expires_at)

    def _configure(self, config):
        self.config, self._logged = config, config.logged_to_topics
        self._duplicates = config.flag("allow_duplicate_messages", self.version == "2.1")

    def _lacks_acl_file(self):
        return (
            not self.relay_name
            and "acl_file" in self.config.options
            and self.config.options["acl_file"] not in self.host.files
        )

    def _print_subscriptions(self):
        if self.alive:
            self.host.print(self._tree.dump() + self._shared.dump(clients=False))

    # Reloads

    def _on_hangup(self, cause):
        if self.alive:
            self._cause, self.reloading_until = cause, self.loop.now + self.host.reload_seconds
            self.emit("reload")
            self.log("information", "Reloading config.")
            self._reload()
            self._cause = None

    def _reload(self):
        try:
            self._configure(self._read_config())
        except BadConfigError as error:
            self.log("error", str(error))
            if self.version == "2.1" and self.bridges:
                self.crash(f"a reload of a bad config: {error}")
            return
        if not self._ticking:
            self._tick()
        if self.version == "2.0":
            return
        if self._lacks_acl_file():
            self.crash("a reload while its acl_file is missing")
        elif self._corrupted:
            self.crash(self._corrupted)
        elif any(bridge.looking_up for bridge in self.bridges):
            self.crash("a reload during a bridge's DNS lookup")
        else:
            self._reload_bridges()

    def _reload_bridges(self):
        """Bridges are matched by name, and nothing else of them is compared."""
        wanted = {config.name: config for config in self.config.bridges}
        # The last bridge takes the place of one that is removed, and the loop then steps over it.
        index = 0
        while index < len(self.bridges):
            self.bridges[index].replacement = None
            if self.bridges[index].name not in wanted:
                self._destroy(self.bridges[index], "removed")
            index += 1
        loaded = {bridge.name: bridge for bridge in self.bridges}
        for name, bridge in loaded.items():
            bridge.replacement = wanted.get(name)
        for name, config in wanted.items():
            if name not in loaded:
                self._load(config).wait()
            elif config.options.get("bridge_reload_type") == "immediate":
                self.rebuild(loaded[name], "immediate reload")
        for bridge in list(self.bridges):
            if bridge.replacement and not bridge.socket:
                self.rebuild(bridge, "reload while down")

    def rebuild(self, bridge, why):
        self._destroy(bridge, why)
        self._load(bridge.replacement).wait()

    def _load(self, config):
        """A session that has the bridge's local id is adopted, with its queue."""
        session = self.sessions.setdefault(config.local_id, Session(self, config.local_id))
        if session.bridge:
            self._unlist(session.bridge, disconnect=False)
        elif session.channel:
            session.channel.close()
        bridge = Bridge(self, config, session)
        self.bridges.append(bridge)
        self.restore_routes(session)
        self._report_bridge("bridge_loaded", bridge)
        return bridge

    def _destroy(self, bridge, why):
        self._unlist(bridge, disconnect=True)
        self._discard(bridge.session, why)
        bridge.publish_will()

    def _unlist(self, bridge, *, disconnect):
        self.bridges[self.bridges.index(bridge)] = self.bridges[-1]
        self.bridges.pop()
        bridge.unload(disconnect=disconnect)
        self._report_bridge("bridge_unloaded", bridge)

    def _report_bridge(self, kind, bridge):
        if not self.relay_name:
            self.emit(kind, name=bridge.name)

    # Sessions

    def accept(self, socket):
        return Connection(self, socket)

    def admits(self, hello):
        return self.host.login in (None, (hello.username, hello.password))

    def take_session(self, hello, cause):
        self._cause = cause
        if old := self.sessions.get(hello.client_id):
            self._take_over(old, resumed=not hello.clean and bool(old.expiry))
        self._cause = None
        return self.sessions.setdefault(hello.client_id, Session(self, hello.client_id))

    def _take_over(self, old, *, resumed):
        was_connected, will = bool(old.channel), None
        if old.bridge:
            self._corrupted = f"a reload after a client connected as {old.id}, a loaded bridge's local_clientid"
            self._unlist(old.bridge, disconnect=False)
        elif old.channel:
            will = old.channel.close()
        if not resumed:
            self._discard(old, "clean start")
            if will:
                self.route(will, old)
        if was_connected or self.version == "2.1":
            self.log_ending("takeover", old)

    def leave(self, session):
        if session.expiry:
            self._expire_at(session, self.loop.now + session.expiry)
        else:
            self._discard(session, "session ended")

    def _expire_at(self, session, when):
        session.expires_at = when
        if when < FOR_EVER:
            self.loop.at(when, self._expire, session, when)

    def _expire(self, session, when):
        if self.alive and session.expires_at == when and self.sessions.get(session.id) is session:
            self.log("notice", f"Expiring client {session.id} due to timeout.")
            self._discard(session, "session expired")

    def _discard(self, session, why):
        self.unsubscribe_all(session)
        del self.sessions[session.id]
        self.drop_queue(session, why)

    def drop_queue(self, session, why):
        held = session.held
        session.queue.clear()
        session.in_flight.clear()
        if held:
            self.report_dropped(session, why, held)

    def report_dropped(self, session, why, messages):
        lost = tuple((message.topic, message.payload) for message in messages)
        self.emit("queue_dropped", name=session.id, why=why, count=len(lost), messages=lost)

    def subscribe(self, session, topic_filter, options):
        session.subscriptions[topic_filter] = options
        tree, path, key = self._place(session, topic_filter)
        tree.add(path, key, options)

    def unsubscribe(self, session, topic_filter):
        if session.subscriptions.pop(topic_filter, None):
            tree, path, key = self._place(session, topic_filter)
            tree.remove(path, key)

    def as_subscribed(self, session, filters):
        return [self.plugin.links.voided(session, one) for one in filters] if self.plugin else filters

    def restore_routes(self, session):
        if self.plugin:
            self.plugin.links.restore(session)

    def unsubscribe_all(self, session):
        for topic_filter in list(session.subscriptions):
            self.unsubscribe(session, topic_filter)

    def _place(self, session, topic_filter):
        """A shared subscription is logged, counted and dumped, but gets no messages."""
        if topic_filter.startswith("$share/"):
            _, group, path = topic_filter.split("/", 2)
            return self._shared, path, (session, group)
        return self._tree, topic_filter, session

    # Messages

    def receive(self, message, source, *, crossed):
        self.received += 1
        if self.plugin and not (message := self.plugin.on_arrival(message, source)):
            return
        if crossed:
            topic, payload, qos, retain, properties, hops, crossings, stamp = message
            crossings = crossings or [0]
            crossings[0] += 1
            if hops >= MOST_HOPS or crossings[0] > MOST_CROSSINGS:
                self.world.note_loop(self.node, topic)
                return
            message = Publish(topic, payload, qos, retain, properties, hops + 1, crossings, stamp)
            if not self.relay_name and is_bridge(source):
                self.world.note_crossing(self.node, topic)
        self.route(message, source)

    def as_sent(self, message, session):
        return self.plugin.on_departure(message, session) if self.plugin else message

    def route(self, message, source=None):
        topic, payload, qos, retain, properties, hops, crossings, stamp = message
        if retain and payload:
            self.retained[topic] = message
        elif retain:
            self.retained.pop(topic, None)
        served, back = [], self.plugin.links.ways_back(source.id) if self.plugin and source else ()
        for session, (granted, no_local, as_published) in self._tree.subscribers(topic):
            if no_local and (session is source or session.id in back):
                continue
            if not (session.mqtt5 or self._duplicates or (retain and as_published)):
                if session in served:
                    continue
                served.append(session)
            if granted < qos or (retain and not as_published):
                flag = retain and as_published
                session.deliver(Publish(topic, payload, min(qos, granted), flag, properties, hops, crossings, stamp))
            else:
                session.deliver(message)

    def retained_for(self, topic_filter, qos):
        if "+" in topic_filter or "#" in topic_filter:
            topics = [topic for topic in self.retained if matches(topic_filter, topic)]
        else:
            topics = [topic_filter] if topic_filter in self.retained else []
        stored = [self.retained[topic] for topic in topics if self._sys_expires.get(topic, FOR_EVER) > self.loop.now]
        return [each._replace(qos=min(qos, each.qos), hops=0, crossings=None) for each in stored]

    # $SYS

    def log(self, kind, text):
        if kind in self._logged:
            stamp = f"{_EPOCH + int(self.loop.now)}: " if self.config.flag("log_timestamp", True) else ""
            self.route(Publish(wording.LOG_TOPICS[kind], (stamp + text).encode()[:_LOG_LINE_BYTES], 2))

    def log_connection(self, kind, text):
        if self.config.flag("connection_messages", True):
            self.log(kind, text)

    def log_ending(self, how, session):
        self.log_connection(*wording.ended(self.version, how, session.id, session.address))

    def _tick(self):
        interval = self.config.number("sys_interval", 10)
        self._ticking = self.alive and interval > 0
        if not self._ticking:
            return
        self._publish_sys("uptime", f"{int(self.loop.now - self._began)} seconds")
        # Copies of a message share its payload. The brokers' own values are left out of both counts.
        kept = [each for topic, each in self.retained.items() if topic[0] != "$"]
        stored = kept + [each for session in self.sessions.values() for each in session.held]
        for name, count in (
            ("subscriptions/count", self._tree.count),
            ("shared_subscriptions/count", self._shared.count),
            ("publish/messages/dropped", self.dropped),
            ("publish/messages/received", self.received),
            ("store/messages/count", len({id(each.payload) for each in stored})),
            ("retained messages/count", len({id(each.payload) for each in kept})),
        ):
            if self._counts.get(name) != count:
                self._counts[name] = count
                self._publish_sys(name, str(count))
        self.loop.at(self.full_second(interval + (self.version == "2.0")), self._tick)

    def _publish_sys(self, name, text):
        topic = f"$SYS/broker/{name}"
        if self.version == "2.0":
            self._sys_expires[topic] = self.loop.now + _SYS_EXPIRY_SECONDS
        self.route(Publish(topic, text.encode(), 2, True))
