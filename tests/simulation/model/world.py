"""Hosts, a network and clients, made from one source of randomness, and a record of what happens to them.

Each event has a `time`, a `kind`, the `node` where it happened, and the `process` that caused it, which is None for
the scenario and for what a broker does by itself. The other fields depend on the kind:

    bridge_loaded, bridge_unloaded          name
    bridge_connected, bridge_disconnected   name, relay (the relay that the bridge is in, or None)
    relay_started                           name, text
    relay_ended                             name
    file_written                            path, text
    file_removed                            path
    reload, signal_lost, broker_started
    broker_stopped                          killed
    crash                                   why
    queue_dropped                           name (the client id), relay, why, count, messages (topics and payloads)
    dial, latency_probe                     address, broker (None if no broker has that address)
    credentials                             address, broker, name, username, of (the brokers that they would open)
    publish                                 broker, name, topic, payload, retain; a session's pings are left out
    locked, unlocked
    link                                    other, state
    loop                                    topic
"""

import asyncio
import itertools
import zlib
from types import SimpleNamespace
from typing import NamedTuple

from bridges.access import Access, Endpoint
from bridges.plugin.routing_table import BARE, MOVED_TOPIC
from tests.simulation.model.client import connector
from tests.simulation.model.clock import Process
from tests.simulation.model.devices import Device
from tests.simulation.model.driver import ModelDriver
from tests.simulation.model.host import Host
from tests.simulation.model.network import UP, Network
from tests.simulation.model.packets import Publish


class Event(SimpleNamespace):
    def __str__(self):
        facts = {key: value for key, value in vars(self).items() if value is not None}
        if "text" in facts:
            facts["text"] = f"crc:{zlib.crc32(facts['text'].encode()):08x}"
        head = f"{facts.pop('time'):.6f} {facts.pop('node')} {facts.pop('kind')}"
        return " ".join([head, *(f"{key}={value}" for key, value in facts.items())])


class BridgeView(NamedTuple):
    """A loaded bridge, or a running relay. The filters are as the owner sees them, and include a probe topic.

    Those of a routed one are the subscriptions that its two sessions have just now.
    """

    name: str
    owner: str
    peer: str | None  # None if no broker has its address
    incoming: tuple[str, ...]
    outgoing: tuple[str, ...]
    connected: bool
    relay: bool
    drops_queue_on_disconnect: bool
    routed: bool = False


class World:
    """To be made inside `clock.run`."""

    def __init__(self, rng, **network_options):
        self.rng, self.loop = rng, asyncio.get_running_loop()
        self.network = Network(self.loop, rng, **network_options)
        self.network.on_change.append(self._on_link)
        self.hosts = {}
        self.hooks = []  # each is called with every event, once it has happened
        self.routed = set()  # the names of the connections that a plugin has been told of
        self.crossed = set()  # each broker and topic for which one of our connections has brought a message
        self.clock_errors = {}  # by host, the seconds that its wall clock is ahead; only the plugin reads that clock
        self.events = []
        self.loops = []  # the topic of each copy that was dropped for going round
        self.next_number = itertools.count(1).__next__

    def add_host(self, name, version, *, start=True, **options):
        """The options are those of `Host`."""
        host = self.hosts[name] = Host(self, name, version, **options)
        self.network.nodes[host.address] = name
        if start:
            host.start(at_once=True)
        return host

    # For a daemon

    def spawn(self, name, coroutine):
        return Process(name, coroutine)

    def kill(self, process):
        process.kill()

    def access(self, broker):
        return Access(*(self.hosts[broker].login or ()))

    def connect(self, node, where, access=None):
        """A `Connect` from a node to a broker's name, with its right credentials, or to an Endpoint or an Address."""
        if isinstance(where, str):
            where = Endpoint(self.hosts[where].address, self.access(where))
        elif not isinstance(where, Endpoint):
            where = Endpoint(where)
        return connector(self, node, where.address, access or where.access)

    def driver(self, node, broker, access_to=None, mode=None, *, remote=False):
        return ModelDriver(self.hosts[broker], node, access_to or self.access, mode, remote=remote)

    # For a scenario

    def client(self, broker, client_id=None, **options):
        return Device(self.hosts[broker], client_id or f"device-{self.next_number()}", **options)

    def subscribe(self, broker, topic_filter, client_id=None, *, qos=1, **options):
        device = self.client(broker, client_id, **options)
        device.subscribe(topic_filter, qos)
        return device

    def publish(self, broker, topic, payload=None, *, qos=1, retain=False):
        """As `Device.publish`, for a client that is not logged."""
        host = self.hosts[broker]
        if not (host.running and host.broker.ready):
            return None
        payload = b"%d" % self.next_number() if payload is None else payload
        host.broker.receive(Publish(topic, payload, qos, retain), None, crossed=False)
        return topic, payload

    # For invariants

    def bridges(self):
        views = []
        for host in self.hosts.values():
            views += [self._bridge_view(host, bridge) for bridge in (host.broker.bridges if host.running else ())]
            views += [self._relay_view(host, name, relay) for name, relay in host.relays.items()]
        return [self._as_routed(view) if self._is_routed(view) else view for view in views]

    @property
    def trace(self):
        return [str(event) for event in self.events]

    def emit(self, kind, node, process=None, **facts):
        """A scenario can add its own events to the trace."""
        if not self.loop.over:
            event = Event(time=self.loop.now, kind=kind, node=node, process=process, **facts)
            self.events.append(event)
            for hook in self.hooks:
                self._call(hook, event)

    def note_loop(self, node, topic):
        self.loops.append(topic)
        self.emit("loop", node, topic=topic)

    def note_crossing(self, node, topic):
        self.crossed.add((node, topic))

    def note_login(self, node, address, hello, process):
        if hello.username:
            owners = tuple(name for name, host in self.hosts.items() if host.login == (hello.username, hello.password))
            facts = {"address": address, "broker": self.network.nodes.get(address), "name": hello.client_id}
            self.emit("credentials", node, process, username=hello.username, of=owners, **facts)

    def _call(self, hook, event):
        """A failed invariant ends the run. Raised here, it could be caught by the daemon whose call led to it."""
        try:
            hook(event)
        except Exception as error:
            self.loop.call_exception_handler({"exception": error})

    def _on_link(self, a, b, state):
        self.emit("link", a, other=b, state=state)
        for host in self.hosts.values():
            holder = host.lock_holder
            if state is not UP and holder and holder.remote and {holder.node, host.name} == {a, b}:
                holder.unlock()

    def _is_routed(self, view):
        return view.name in self.routed or BARE + MOVED_TOPIC in view.incoming

    def _as_routed(self, view):
        def leaving(end):
            session = self.hosts[end].broker.sessions.get(view.name) if self.hosts[end].running else None
            return tuple(
                subscription
                for subscription in (session.subscriptions if session else ())
                if subscription != MOVED_TOPIC and not subscription.startswith("$SYS/")
            )

        return view._replace(incoming=leaving(view.peer), outgoing=leaving(view.owner), routed=True)

    def _bridge_view(self, host, bridge):
        config = bridge.config
        incoming, outgoing = (tuple(line.local for line in lines) for lines in (config.incoming, config.outgoing))
        peer, drops_queue = self.network.nodes.get(config.address), bridge.replacement is not None
        return BridgeView(bridge.name, host.name, peer, incoming, outgoing, bridge.connected, False, drops_queue)

    def _relay_view(self, host, name, relay):
        """What one of its two bridges pulls, the other pushes."""
        near, far = sorted(relay.config.bridges, key=lambda config: config.address != host.address)
        incoming, outgoing = (tuple(line.local for line in config.incoming) for config in (far, near))
        connected = relay.ready and all(bridge.connected for bridge in relay.bridges)
        return BridgeView(
            name, host.name, self.network.nodes.get(far.address), incoming, outgoing, connected, True, False
        )
