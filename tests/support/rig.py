"""Real brokers, a daemon and clients, for a test to drive."""

import asyncio
import contextlib
import itertools
import subprocess
import urllib.error
import urllib.request
from collections import Counter

from prometheus_client.parser import text_string_to_metric_families

from bridges.connection import NAME
from bridges.drivers.dumping import take_dump
from bridges.drivers.local.driver import LocalDriver, LocalPaths
from bridges.mosquitto import binary
from bridges.mqtt.client import connect
from bridges.mqtt.protocol import MqttError
from orchestrator.commands.run import running
from orchestrator.control.state.ledger import Phase
from orchestrator.control.state.reasons import Kind
from orchestrator.fleet.load import load_fleet
from orchestrator.lab.check import due
from orchestrator.lab.clients import Clients
from orchestrator.lab.sandbox import STANDARD_LINES, Sandbox
from orchestrator.waiting import all_of, until
from tests.support.commands import COMMAND, Forked, can_fork
from tests.support.wan import Wan

PATIENCE = 40
LINES = (*(line for line in STANDARD_LINES if not line.startswith("sys_interval")), "sys_interval 1")
_WITHOUT_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


async def polling(seconds=PATIENCE, shortest=0.01, longest=0.25):
    """Yields until the time is up, with ever longer pauses: many tests wait at once, and looking takes its time."""
    clock = asyncio.get_running_loop().time
    began = clock()
    while (waited := clock() - began) < seconds:
        yield
        await asyncio.sleep(min(shortest + waited / 10, longest))
    yield


async def eventually(condition, what="the condition", seconds=PATIENCE):
    async for _ in polling(seconds, longest=0.05):
        if condition():
            return
    raise AssertionError(f"{what} did not hold within {seconds} s")


def copies_of(deliveries):
    """How often each subscriber got the message that it is paired with."""
    return (subscriber.received[message] for subscriber, message in deliveries)


async def http_get(address, path):
    """The status and the text; status 0 while nothing listens."""

    def fetch():
        try:
            with _WITHOUT_PROXY.open(f"http://{address}{path}", timeout=10) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return 0, ""

    return await asyncio.to_thread(fetch)


class Rig:
    def __init__(self, sandbox, programs):
        self.sandbox, self.programs = sandbox, programs
        self.brokers, self.entries, self.settings = sandbox.brokers, {}, {}
        self.clients, self.daemon = Clients(), None
        self._subscribers = {}
        self._processes = []
        self._markers = itertools.count()
        self.wan, self.at_the_end = Wan(), contextlib.AsyncExitStack()

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        for process in self._processes:
            process.kill()
            process.wait()
        await self.clients.__aexit__()
        await self.wan.close()
        await self.at_the_end.aclose()

    async def add(self, names, version=None, *, lines=LINES, start=True, wan=False, apply=(), **entry):
        """Each broker is a data center of its own, unless `datacenter` says otherwise."""
        for name in names.split():
            broker = self.sandbox.add(name, self.programs(version), lines)
            self.entries[name] = {"datacenter": name} | broker.entry | entry
            self.entries[name]["apply"] |= dict(apply)
            if wan:
                self.entries[name]["address"] = str(front := self.sandbox.free_address())
                await self.wan.stand_before(name, front, broker.address)
        await all_of(self.brokers[name].start() for name in names.split() if start)

    def write_fleet(self, **settings):
        self.settings |= settings
        return self.sandbox.write_fleet(self.entries, **self.settings)

    @contextlib.asynccontextmanager
    async def running(self, **settings):
        async with running(load_fleet(self.write_fleet(**settings), to_apply=True)) as self.daemon:
            await eventually(lambda: self.daemon.plans.plan, "a first plan")
            yield self.daemon

    def spawn(self, *command, log="other.log", fork=True, **options):
        """A process that ends with the rig. Without `fork` the product gets a new interpreter."""
        if fork and can_fork(command, **options) and "stdout" not in options:
            self._processes.append(Forked(command, stderr=self.sandbox.directory / log, **options))
        else:
            with (self.sandbox.directory / log).open("ab") as file:
                self._processes.append(subprocess.Popen(list(map(str, command)), stderr=file, **options))
        return self._processes[-1]

    def spawn_daemon(self, *flags, fork=True, **settings):
        """The daemon as a process. Its log is in `self.log`."""
        return self.spawn(*COMMAND, "run", self.write_fleet(**settings), *flags, log="daemon.log", fork=fork)

    @property
    def log(self):
        return (self.sandbox.directory / "daemon.log").read_text()

    async def converge(self):
        with contextlib.suppress(MqttError):  # a monitor may be being replaced
            await all_of(monitor.settle() for monitor in self.daemon.registry.monitors.values() if monitor.connected)
        await eventually(lambda: self.daemon.converged, "convergence")

    async def subscribe(self, name, topic_filter, /, **options):
        subscriber = await self.clients.subscribe(self.brokers[name].address, topic_filter, **options)
        self._subscribers[subscriber] = name
        return subscriber

    async def leave(self, subscriber):
        del self._subscribers[subscriber]
        await self.clients.leave(subscriber)

    async def publish(self, name, topic):
        return await self.clients.publish(self.brokers[name].address, topic)

    async def retain(self, name, topic, payload):
        await (await self.clients.publisher(self.brokers[name].address)).publish(topic, payload, retain=True)

    async def assert_once(self, sources, *topics, times=3, to=None):
        """Each subscriber gets each matching message once. A second round follows, which any copy would precede."""
        subscribers, sent = to or list(self._subscribers), []
        for count in (times, 1):
            sent += await all_of(self.publish(name, topic) for name in sources.split() for topic in topics * count)
            awaited = [(subscriber, message) for subscriber in subscribers for message in due(sent, subscriber)]
            await until(lambda awaited=awaited: all(copies_of(awaited)), PATIENCE)
        assert Counter(copies_of(awaited)) == {1: len(awaited)}

    async def assert_not_routed(self, source, topic, target, *, then):
        """`then` is a topic that does take this way, and so shows that the first has had its chance."""
        spy = await self.subscribe(target, "#", name="bridgewright:spy")
        unwanted, wanted = await self.publish(source, topic), await self.publish(source, then)
        await eventually(lambda: spy.received[wanted], f"delivery of {then}")
        assert not spy.received[unwanted]
        await self.leave(spy)

    async def stored(self, name, topic):
        """The retained value, as a late subscriber gets it."""
        found = []
        async with connect(self.brokers[name].address, "bridgewright:late", found.append) as session:
            await session.subscribe(topic, as_published=False)
            await session.ping()
        return next((message.payload for message in found if message.retained), None)

    async def sessions(self, name):
        """The client ids of ours that the broker holds a subscription for, by its own dump."""
        # A long marker, so that the dumps of a broker with no other subscription fill its output buffer.
        broker, marker = self.brokers[name], f"$marker/{next(self._markers):0400}"
        driver = LocalDriver(name, broker.address, None, LocalPaths(broker.home, None, broker.pid_file, broker.stdout))
        async with connect(broker.address, "inspector") as session:
            await session.subscribe(marker)
            found = await take_dump(driver, marker, (), session.ping)
        return {client for client, _ in found.subscriptions if NAME.fullmatch(client)}

    def links(self):
        return {"".join(connection.link) for connection in self.live() if connection.filters}

    async def reconfigure(self, **settings):
        self.daemon.reconfigure(load_fleet(self.write_fleet(**settings), to_apply=True))
        await self.converge()

    def seen(self, name):
        """What the daemon knows of a broker."""
        return self.daemon.registry.monitors[name].observer

    @property
    def outages(self):
        return self.daemon.situation().observed.outages

    @property
    def trouble(self):
        return next(iter(self.daemon.verdict.of(Kind.FAILED)), "")

    def live(self):
        return self.daemon.store.ledger.having(Phase.LIVE)

    async def get(self, path):
        return await http_get(self.sandbox.listen, path)

    async def metric(self, name, **labels):
        """The values of the series that have these labels, by their other labels' values."""
        lines = (await self.get("/metrics"))[1].splitlines(keepends=True)
        families = text_string_to_metric_families("".join(line for line in lines if name in line))
        return {
            "/".join(value for key, value in sample.labels.items() if key not in {*labels, "datacenter"}): sample.value
            for family in families
            for sample in family.samples
            if sample.name == f"bridgewright_{name}" and sample.labels.items() >= labels.items()
        }

    async def await_metric(self, name, condition, seconds=PATIENCE, interval=None, **labels):
        """`condition` is the values, or a test of them."""
        async for _ in polling(seconds, interval, interval) if interval else polling(seconds):
            values = await self.metric(name, **labels)
            if condition(values) if callable(condition) else values == condition:
                return values
        raise AssertionError(f"{name} is still {values}")


def installed_program(version):
    return {str(found): program for found, program in binary.installed().items()}[version]


@contextlib.asynccontextmanager
async def new_rig(programs=installed_program):
    """`programs` gives the Mosquitto of a version."""
    with Sandbox() as sandbox:
        async with Rig(sandbox, programs) as rig:
            yield rig
