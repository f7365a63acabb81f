"""The daemon's environment and store in the model world. All else that runs is the product's own code."""

import asyncio
import contextvars
from pathlib import Path

from bridges.access import Endpoint
from bridges.drivers import DriverError
from bridges.drivers.agent import AgentDriver
from orchestrator.planning.amending import Planned, amend
from orchestrator.planning.plan import make_plan
from orchestrator.runtime.store import Store
from tests.simulation.model.clock import current_process

_PLANNING_SECONDS = 0.02


class Disk:
    """A `state_dir`. It outlives the processes that use it."""

    def __init__(self):
        self.files, self.marks, self.full = {}, set(), False
        self.on_mark = []
        self.on_write = None  # called before and after each write, so that a crash can fall on either side

    @property
    def paused(self):
        return "paused" in self.marks

    def set_paused(self, paused):
        self.set_mark("paused", paused)

    def set_mark(self, name, on):
        self.marks.add(name) if on else self.marks.discard(name)
        for call in self.on_mark:
            call()


class MemoryStore(Store):
    def __init__(self, disk, *, writable=True):
        self.disk, self.is_writable = disk, writable
        super().__init__(Path("/state"))

    def _mark_files(self):
        return self.disk.marks

    def _set_mark_file(self, name, on):
        self.disk.set_mark(name, on)

    async def watch_marks(self, on_change):
        self.disk.on_mark = [on_change]

    def erase(self):
        self.disk.files.clear()

    def _read(self, path):
        if path.name not in self.disk.files:
            raise FileNotFoundError(path)
        return self.disk.files[path.name]

    def _write(self, path, text):
        disk = self.disk
        if disk.full:
            raise OSError(28, "No space left on device")
        if disk.on_write:
            disk.on_write()
        if self.is_writable and current_process().alive:
            disk.files[path.name] = text.encode()
            if disk.on_write:
                disk.on_write()


async def _revive(host):
    """The agent's own doing, and no daemon's."""
    host.revive_relays()


class Agents:
    """Stands in for the gateway and the agents behind it. An agent knows only the credentials that it is sent."""

    def __init__(self, world, node, lies):
        self._world, self._node, self._lies = world, node, lies
        self._drivers, self._access = {}, {}

    async def request(self, name, operation, arguments, access):
        world = self._world
        if not world.network.is_up(self._node, name) or world.hosts[name].unreachable:
            if operation == "unlock" and name in self._drivers:
                self._drivers[name]._host.unlock()  # an agent that has lost its daemon does that by itself
            raise DriverError("its agent is not connected")
        known = self._access.setdefault(name, {})
        known.update(access)
        for broker in access:
            world.emit("credentials_sent", name, current_process(), broker=broker)
        if name not in self._drivers:
            self._drivers[name] = world.driver(self._node, name, known.get, remote=True)
        if operation == "installed":
            await world.hosts[name].responsive.wait()
            await asyncio.get_running_loop().create_task(_revive(world.hosts[name]), context=contextvars.Context())
        result = await getattr(self._drivers[name], operation)(*arguments)
        return [*result, *self._lies.get(name, ())] if operation == "installed" else result


class ModelEnvironment:
    def __init__(self, world, node, lies):
        self._world, self.where = world, node
        self._agents, self._last = Agents(world, node, lies), None

    def run_id(self):
        return f"{round(self._world.loop.now * 1e6):015}{self.token()}"

    def token(self):
        return f"{self._world.next_number():08x}"

    def reconfigure(self, fleet):
        pass

    def connector(self, name, broker, credentials):
        self._world.emit("watched", self.where, current_process(), address=broker.address)
        return self._world.connect(self.where, Endpoint(broker.address, credentials.access))

    def driver(self, name, broker, access_to):
        if broker.apply.driver == "agent":
            return AgentDriver(name, self._agents, access_to, broker.apply.mode)
        driver = self._world.driver(self.where, self._world.network.nodes[broker.address], access_to, broker.apply.mode)
        driver.broker = driver._file.broker = name  # it may have been renamed
        return driver

    def forget(self, name):
        pass

    async def aliases(self, address):
        return frozenset([address])

    async def plan(self, fleet, view):
        await asyncio.sleep(_PLANNING_SECONDS)
        # Only a large fleet's plans are amended in earnest, so here it is done wherever it can be.
        plan = amend(self._last, fleet, view) or make_plan(fleet, view)
        self._last = Planned(fleet, view, plan)
        dials = sorted({connection.ends for connection in plan.connections if connection not in view.frozen})
        self._world.emit("planned", self.where, current_process(), dials=dials)
        return plan
