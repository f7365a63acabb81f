"""A machine with one broker on it: its files, its processes, and the faults that a driver can meet there."""

import asyncio

from bridges.address import Address
from tests.simulation.model import config
from tests.simulation.model.broker import Broker
from tests.simulation.model.clock import current_process

MAIN_CONFIG, INCLUDE_DIR = "/etc/mosquitto/mosquitto.conf", "/etc/mosquitto/conf.d"
ACL_FILE = "/etc/mosquitto/acl"
LOG_LINES = (
    "log_dest topic",
    *(f"log_type {kind}" for kind in ("error", "warning", "notice", "information", "subscribe", "unsubscribe")),
    "connection_messages true",
)
STANDARD_LINES = (
    *LOG_LINES,
    *("sys_interval 2", "max_queued_messages 100000", "max_inflight_messages 4000", "max_packet_size 2000000"),
    "persistence true",
)
_RELAY_START_SECONDS = 0.01
_RECONNECT_SECONDS = 0.05, 0.5


class Host:
    """Its name is the broker's, and its node's in the network."""

    def __init__(
        self,
        world,
        name,
        version,
        *,
        lines=STANDARD_LINES,
        login=None,
        acl=False,
        dns_seconds=0,
        plugin=False,
        first_plugin=False,
    ):
        """With `dns_seconds` the broker has a host name, and its own bridges take that long to look one up."""
        self.world, self.name, self.version, self.relay_version = world, name, version, version
        self.login = login  # the one user name and password that the broker admits
        self.dns_seconds = dns_seconds
        self.address = Address(f"{name}.test" if dns_seconds else world.network.ip(name), 1883)
        self.clock_phase = world.rng.random()
        self.start_seconds, self.reload_seconds = 0.05, 0.005
        self.output_buffer = 0  # bytes; 4096 is true of a file, and makes each dump take several signals

        self.files = {ACL_FILE: "topic readwrite #\ntopic readwrite $SYS/#\n"} if acl else {}
        main = ["listener 1883", *lines, *([f"acl_file {ACL_FILE}"] if acl else []), f"include_dir {INCLUDE_DIR}"]
        self.files[MAIN_CONFIG] = "\n".join(main) + "\n"
        self.stdout, self._unflushed = bytearray(), b""
        self.broker = None  # the latest process, which may have ended
        self.relays, self.relay_texts = {}, {}  # those that run, by their connection's name
        self.enabled_relays, self._relay_databases = {}, {}  # what their directories hold
        self.killed_relays = set()  # until a driver has heard of their next start
        self.has_agent = False
        self.has_plugin = plugin  # from the broker's next start
        self.has_first_plugin = first_plugin  # at that start, which is then of its first release
        self.routing_table = self.plugin_state = None  # its two files
        self.clients = {}
        self.lock_holder = None  # a driver's ModelHost
        self.can_be_locked = True  # a container cannot
        self.reads_config_at = -1  # after the latest SIGHUP or start
        self._database = None

        self.unreachable = False
        self.wrong_pid_file = False
        self.config_unreadable = False
        self.unreadable_relays = []  # names
        self.responsive = asyncio.Event()
        self.responsive.set()

    @property
    def running(self):
        return self.broker is not None and self.broker.alive

    @property
    def crashed(self):
        return self.broker and self.broker.crashed

    def hang(self):
        """Every call of a driver waits until `release`."""
        self.responsive.clear()

    def release(self):
        self.responsive.set()

    # Files

    def write(self, path, text):
        """A bare name is a file in the include directory."""
        path = _absolute(path)
        self.files[path] = text
        self._emit("file_written", path=path, text=text)

    def remove(self, path):
        if self.files.pop(_absolute(path), None) is not None:
            self._emit("file_removed", path=_absolute(path))

    def included(self, directory):
        paths = [path for path in self.files if path.rpartition("/")[0] == directory and path.endswith(".conf")]
        return {path: self.files[path] for path in sorted(paths)}

    def print(self, text):
        self._unflushed += text.encode()
        flushed = len(self._unflushed) - len(self._unflushed) % (self.output_buffer or 1)
        self.stdout += self._unflushed[:flushed]
        self._unflushed = self._unflushed[flushed:]

    # The broker

    def start(self, *, at_once=False):
        """Does nothing if it runs. For `start_seconds` it has a pid, but does not listen or catch signals."""
        if not self.running:
            self.broker, self._unflushed = Broker(self, self.version, self._read_config), b""
            if at_once:
                self._finish_start(self.broker, current_process())
            else:
                self.reads_config_at = self.world.loop.now + self.start_seconds
                self.world.loop.after(self.start_seconds, self._finish_start, self.broker, current_process())

    def stop(self):
        if self.running:
            self._database = self.broker.stop() or self._database
            self._emit("broker_stopped", killed=False)

    def kill(self):
        """The next start finds what the last orderly stop saved."""
        if self.running:
            self.broker.kill()
            self._emit("broker_stopped", killed=True)

    def restart(self):
        self.stop()
        self.start()

    def reload(self):
        self.signal("HUP")

    def signal(self, name):
        if self.running:
            self.broker.signal(name, current_process())

    def reboot(self, *, start=True, orderly=False):
        """The broker and the relays end. Only an agent brings the relays back, when the broker starts."""
        self.stop() if orderly else self.kill()
        for name in list(self.relays):
            self.terminate_relay(name) if orderly else self.kill_relay(name)
        if self.lock_holder and self.lock_holder.remote:
            self.lock_holder = None
        if start:
            self.start()

    def _read_config(self):
        if MAIN_CONFIG not in self.files:
            raise config.BadConfigError("Error: Unable to open config file.")
        return config.parse(self.files[MAIN_CONFIG], self.version, self.name, lambda path: self.included(path).values())

    def _finish_start(self, broker, cause):
        broker.start(self._database, cause)
        if self.has_agent:
            self.revive_relays()
        for client in self.clients:
            self.world.loop.after(self.world.rng.uniform(*_RECONNECT_SECONDS), client.reconnect)

    # Relays

    def start_relay(self, name, text):
        """Raises BadConfigError where the process would exit at once."""
        if name not in self.relays:
            parsed = config.parse(text, self.relay_version, self.name)
            relay = Broker(self, self.relay_version, lambda: parsed, name)
            relay.config = parsed
            self.relays[name], self.relay_texts[name], self.enabled_relays[name] = relay, text, text
            self.world.loop.after(_RELAY_START_SECONDS, relay.start, self._relay_databases.get(name))
            self._emit("relay_started", name=name, text=text)

    def revive_relays(self):
        """As an agent does."""
        for name, text in list(self.enabled_relays.items()):
            self.start_relay(name, text)

    def terminate_relay(self, name):
        """As SIGTERM: it saves its queue."""
        if relay := self.relays.get(name):
            self._relay_databases[name] = relay.stop() or self._relay_databases.get(name)
            self._forget_relay(name)

    def shelve_relay(self, name):
        """It saves its queue, and is not revived."""
        self.enabled_relays.pop(name, None)
        self.terminate_relay(name)

    def kill_relay(self, name):
        """Whether it ran."""
        if relay := self.relays.get(name):
            relay.kill()
            self.killed_relays.add(name)
            if lost := tuple((each.topic, each.payload) for s in relay.sessions.values() for each in s.held):
                self._emit("queue_dropped", relay=name, name=name, why="relay ended", count=len(lost), messages=lost)
            self._forget_relay(name)
        return relay is not None

    def remove_relay(self, name):
        """With its directory."""
        self.enabled_relays.pop(name, None)
        sessions, _ = self._relay_databases.pop(name, None) or ((), None)
        lost = tuple((message.topic, message.payload) for *_, held in sessions for message in held)
        if lost and name not in self.relays:
            self._emit("queue_dropped", relay=name, name=name, why="relay ended", count=len(lost), messages=lost)
        has_run = self.kill_relay(name)
        self.killed_relays.discard(name)
        return has_run

    def _forget_relay(self, name):
        del self.relays[name], self.relay_texts[name]
        self.unreadable_relays = [relay for relay in self.unreadable_relays if relay != name]
        self._emit("relay_ended", name=name)

    def _emit(self, kind, **facts):
        self.world.emit(kind, self.name, current_process(), **facts)


def _absolute(path):
    return str(path) if str(path).startswith("/") else f"{INCLUDE_DIR}/{path}"
