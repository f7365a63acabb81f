"""Model brokers and real ones behind one interface, so that a script can run against both."""

import asyncio
import contextlib
import functools
import random
import signal

from bridges.access import Access
from bridges.drivers.local.driver import LocalDriver, LocalPaths
from bridges.mqtt.client import connect
from bridges.plugin.build import CONFIG_NAME
from orchestrator.lab.sandbox import Sandbox
from tests.simulation.model.host import ACL_FILE, LOG_LINES
from tests.simulation.model.world import World
from tests.support.plugin import install
from tests.support.wan import Wan

LINES = (*LOG_LINES, "sys_interval 1", "persistence true", "set_tcp_nodelay true")
_ACL = "topic readwrite #\ntopic readwrite $SYS/#\ntopic readwrite $bridgewright/#\n"


class ModelBench:
    def __init__(self, version):
        self.version, self.exits = version, contextlib.AsyncExitStack()
        self.world = World(random.Random(0), latency=(0.0002, 0.001))
        self.network, self._hosts = self.world.network, self.world.hosts
        self.driver = functools.cache(self._new_driver)  # a host obeys only one

    async def add(self, name, *lines, acl=False):
        self.world.add_host(name, self.version, lines=(*LINES, *lines), acl=acl).output_buffer = 4096

    def address(self, name):
        return self._hosts[name].address

    def connect(self, name):
        return self.world.connect("daemon", name)

    def _new_driver(self, name):
        return self.world.driver("daemon", name)

    def write(self, name, text):
        self._hosts[name].write("operator.conf", text)

    def remove_acl_file(self, name):
        self._hosts[name].remove(ACL_FILE)

    def set_plugin(self, name, is_loaded):
        self._hosts[name].has_plugin = is_loaded

    def has_saved_table(self, name, text):
        return self._hosts[name].routing_table == text

    def send_sighup(self, name):
        self._hosts[name].reload()

    def is_running(self, name):
        return self._hosts[name].running

    async def start(self, name):
        self._hosts[name].start()
        await asyncio.sleep(self._hosts[name].start_seconds)

    async def stop(self, name, *, kill=False):
        self._hosts[name].kill() if kill else self._hosts[name].stop()


class RealBench:
    """Only bridges go through `network`, and it knows a link by a client id of our kind."""

    def __init__(self, version, program):
        self.version, self._program, self.exits = version, program, contextlib.AsyncExitStack()
        self._sandbox, self.network = self.exits.enter_context(Sandbox()), Wan()
        self.exits.push_async_callback(self.network.close)
        self._brokers, self._fronts = self._sandbox.brokers, {}
        self.driver = functools.cache(self._new_driver)

    async def add(self, name, *lines, acl=False):
        if acl:
            self._acl_file(name).write_text(_ACL)
            lines = (*lines, f"acl_file {self._acl_file(name)}")
        broker = self._sandbox.add(name, self._program, ("log_dest stderr", *LINES, *lines))
        self._fronts[name] = self._sandbox.free_address()
        await self.network.stand_before(name, self._fronts[name], broker.address)
        await broker.start()

    def address(self, name):
        return self._fronts[name]

    def connect(self, name):
        return functools.partial(connect, self._brokers[name].address)

    def _new_driver(self, name):
        broker = self._brokers[name]
        paths = LocalPaths(broker.home / "relays", broker.include_dir, broker.pid_file, broker.stdout, self._program)
        return LocalDriver(name, broker.address, lambda _: Access(), paths)

    def write(self, name, text):
        (self._brokers[name].include_dir / "operator.conf").write_text(text)

    def remove_acl_file(self, name):
        self._acl_file(name).unlink()

    def set_plugin(self, name, is_loaded):
        """From the broker's next start."""
        if is_loaded:
            install(self._brokers[name], sanitized=False)
        else:
            (self._brokers[name].include_dir / CONFIG_NAME).unlink()

    def has_saved_table(self, name, text):
        """The plugin writes it in a thread of its own."""
        return (self._brokers[name].home / "bridgewright.order").read_bytes().endswith(text)

    def send_sighup(self, name):
        self._brokers[name].process.send_signal(signal.SIGHUP)

    def is_running(self, name):
        return self._brokers[name].process.poll() is None

    async def start(self, name):
        await self._brokers[name].start()

    async def stop(self, name, *, kill=False):
        await self._brokers[name].stop(kill=kill)

    def _acl_file(self, name):
        return self._sandbox.directory / f"{name}.acl"
