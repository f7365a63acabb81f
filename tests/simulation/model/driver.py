"""The product's HostDriver on a model host, so that its own writing, checking and reading back of configs run."""

import asyncio
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

from bridges.connection import ID_PREFIX, Protocol
from bridges.drivers import DriverError
from bridges.drivers.host import RELAY_FILE_NAME, Host, Relays
from bridges.drivers.host.driver import HostDriver
from bridges.mosquitto.generated.readback import ConfigError
from bridges.mosquitto.handwritten.broker_config import BrokerConfig
from bridges.mqtt.protocol import MqttError
from tests.simulation.model import config
from tests.simulation.model.clock import current_process
from tests.simulation.model.host import INCLUDE_DIR, MAIN_CONFIG

_RELAY_DIR = Path("/var/lib/bridgewright/relays")
_path = cache(Path)  # making one takes longer than all else in reading a directory


class ModelDriver(HostDriver):
    """A `remote` driver stands for an agent: it needs the link from `node` to the host, and so does its lock."""

    def __init__(self, host, node, access_to, mode=None, *, remote=False):
        super().__init__(
            host.name,
            host.address,
            access_to,
            ModelHost(host, node, remote),
            ModelRelays(host),
            Path(INCLUDE_DIR),
            mode,
        )
        self.host, self.node, self.remote = host, node, remote
        self._world, self._trials = host.world, 0

    async def round_trip(self, address):
        await self._reach()
        network = self._world.network
        node = network.nodes.get(address)
        self._world.emit("latency_probe", self.host.name, current_process(), address=address, broker=node)
        if address not in network.listeners or not network.is_up(self.host.name, node):
            raise DriverError(f"{address} cannot be reached")
        seconds = 2 * network.link(self.host.name, node).latency
        await asyncio.sleep(seconds)
        return 1000 * seconds

    async def try_login(self, broker, address):
        await self._reach()
        self._trials += 1
        connect = self._world.connect(self.host.name, address, self._access_to(broker))
        try:
            async with connect(f"{ID_PREFIX}trial:{self.host.name}-{self._trials}"):
                pass
        except MqttError as error:
            raise DriverError(str(error)) from None

    async def unlock(self):
        """A real lock is let go by a thread of its own process. That needs no network, and cannot be cancelled."""

        async def unlock():
            await HostDriver.unlock(self)
            self._host.unlock()

        await asyncio.shield(unlock())

    async def _do(self, action):
        def act():
            self._check_reach()
            return action()

        await self.host.responsive.wait()
        return await super()._do(act)

    async def _reach(self):
        await self._do(lambda: None)

    def _check_reach(self):
        if self.host.unreachable or (self.remote and not self._world.network.is_up(self.node, self.host.name)):
            raise DriverError("its agent is not connected")


class ModelHost(Host):
    not_running = "/run/mosquitto.pid names no running Mosquitto; set the same pid_file in its config"

    def __init__(self, host, node, remote):
        self.host, self.node, self.remote = host, node, remote
        self._world, self._read_until = host.world, 0

    def lock(self):
        host, process = self.host, current_process()
        if not host.can_be_locked:
            return False
        if host.lock_holder not in (None, self):
            raise DriverError("another daemon holds the lock of its host")
        if host.lock_holder is None:
            host.lock_holder = self
            if process:
                process.at_exit[self] = self.unlock
            self._world.emit("locked", host.name, process)
        return True

    def unlock(self):
        if self.host.lock_holder is self:
            self.host.lock_holder = None
            self._world.emit("unlocked", self.host.name, current_process())

    def is_running(self):
        if self.host.running and self.host.wrong_pid_file:
            raise DriverError(self.not_running)
        return self.host.running

    def config(self):
        if self.host.config_unreadable:
            raise DriverError(f"{MAIN_CONFIG} cannot be read: permission denied")
        if not self.host.running or self.host.wrong_pid_file:
            return None
        return BrokerConfig.of_command(["mosquitto", "-c", MAIN_CONFIG], Path("/"), self.read, self.read_directory)

    def read(self, path):
        if self.is_missing(path):
            raise FileNotFoundError(f"No such file or directory: '{path}'")
        return self.host.files[str(path)]

    def is_missing(self, path):
        return str(path) not in self.host.files

    def read_directory(self, directory):
        return {_path(path): text for path, text in self.host.included(str(directory)).items()}

    def replace(self, directory, files, ours, *, private):
        for name, text in files.items():
            self.host.write(f"{directory}/{name}", text)
        for path in list(self.host.files):
            parent, _, name = path.rpartition("/")
            if parent == str(directory) and name not in files and any(fnmatchcase(name, our) for our in ours):
                self.host.remove(path)

    def check_syntax(self, whole):
        if "2.1" in (self.host.version, self.host.relay_version):
            try:
                config.parse(whole.text, "2.1", self.host.name, lambda path: whole.included[_path(path)].values())
            except config.BadConfigError as error:
                raise ConfigError(str(error)) from None

    def signal(self, name):
        if not self.host.running or self.host.wrong_pid_file:
            raise DriverError(self.not_running)
        if not self.host.broker.ready:
            raise DriverError("it is still starting, so it was not signalled")
        self.host.signal(name)

    def restart(self):
        self.host.restart()

    def follow_output(self):
        self._read_until = len(self.host.stdout)
        return True

    def new_output(self):
        piece, self._read_until = bytes(self.host.stdout[self._read_until :]), len(self.host.stdout)
        return piece


class ModelRelays(Relays):
    def __init__(self, host):
        self.host = host

    def configs(self, name=None):
        readable = sorted(self.host.relay_texts.keys() - set(self.host.unreadable_relays))
        return [self.host.relay_texts[relay] for relay in readable if name in (None, relay)]

    def take_killed(self):
        killed = self.host.killed_relays & self.host.relays.keys()
        self.host.killed_relays -= killed
        return killed

    def check(self, protocol):
        if protocol is Protocol.V5_DURABLE and self.host.relay_version == "2.0":
            raise DriverError("a relay needs the mosquitto program, 2.1 or later")

    def start(self, connection, files):
        self.check(connection.protocol)
        if connection.name not in self.host.relays:
            try:
                self.host.start_relay(connection.name, files(_RELAY_DIR / connection.peer, "nobody")[RELAY_FILE_NAME])
            except config.BadConfigError as error:
                raise OSError(f"the relay exited at once: {error}") from None

    def shelve(self, name):
        self.host.shelve_relay(name)

    def database(self, name):
        raise DriverError("its relays' databases cannot be read")

    def stop(self, name):
        return self.host.remove_relay(name)
