"""A fleet in the model world, with the means by which an operator starts daemons and commands on it."""

import asyncio
import itertools
from dataclasses import dataclass, field
from functools import cache

from bridges.access import Access
from orchestrator.commands.apply import apply, without_linger
from orchestrator.commands.opening import first_look
from orchestrator.commands.preview import preview
from orchestrator.commands.run import keeping_in_step
from orchestrator.commands.teardown import sharing_nothing, teardown
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Credentials, Fleet, Weights
from orchestrator.runtime.daemon import Daemon, watching
from tests.simulation.machines import Disk, MemoryStore, ModelEnvironment
from tests.simulation.model.clock import Process, current_process

PATIENCE = 240  # virtual seconds


@cache
def _credentials(login):
    """Kept between runs, because a fingerprint is slow by design."""
    return Credentials(Access(*login or ()))


@dataclass
class Machine:
    """Where a daemon or a command runs. Its `state_dir` admits one at a time."""

    name: str
    disk: Disk = field(default_factory=Disk)
    process: Process | None = None
    daemon: Daemon | None = None
    command: str = ""
    is_ending: bool = False

    @property
    def is_busy(self):
        return bool(self.process and self.process.alive)

    def terminate(self):
        """As SIGTERM. It takes a while to end."""
        if not self.is_ending:
            self.is_ending = True
            self.process.terminate()


class Site:
    def __init__(self, world):
        self.world = world
        self.entries, self.settings, self.latency = {}, {}, {}
        self.machines = {name: Machine(name) for name in ("first", "second")}
        self.pass_seconds = 0.001  # how long a pass of the control loop takes
        self.lies = {}  # the connections that each agent reports beside the true ones

    def add(self, names, version, *, agent=False, mode=None, host=(), **entry):
        for name in names.split():
            added = self.world.add_host(name, version, **dict(host))
            added.has_agent = agent
            how = {"driver": "agent", "token": {"env": "T"}} if agent else {"include_dir": "d", "pid_file": "p"}
            self.entries[name] = {"datacenter": name, "address": str(added.address), "apply": how | {"mode": mode}}
            self.entries[name] |= entry

    def weights(self):
        names = list(self.entries)
        between = [[self.latency.get("".join(sorted(a + b)), 10) for b in names] for a in names]
        return Weights(site=dict(zip(names, itertools.count())), between=between, given=True)

    def fleet(self):
        logins = {name: self.world.hosts[self.host_of(name)].login for name in self.entries}
        return Fleet.model_validate(
            self.settings
            | {
                "brokers": self.entries,
                "weights": self.weights(),
                "credentials": {name: _credentials(login) for name, login in logins.items()},
            }
        )

    def host_of(self, name):
        return next(n for n, host in self.world.hosts.items() if str(host.address) == self.entries[name]["address"])

    def name_of(self, host):
        """In the fleet file, where it may have been renamed."""
        return next((name for name, entry in self.entries.items() if entry["address"] == str(host.address)), host.name)

    def daemons(self):
        """The machines on which a daemon or a command is up."""
        return [machine for machine in self.machines.values() if machine.is_busy and machine.daemon]

    def reconfigure(self):
        """As SIGHUP to each daemon."""
        for machine in self.daemons():
            if machine.command == "run":
                machine.daemon.reconfigure(self.fleet())

    def run(self, name="first"):
        async def work(daemon):
            async with keeping_in_step(daemon):
                await asyncio.Future()

        return self._spawn(name, "run", self.fleet(), work)

    def apply(self, name="first", **options):
        async def agree(shown):
            pass

        return self._spawn(name, "apply", without_linger(self.fleet()), lambda daemon: apply(daemon, agree, **options))

    def teardown(self, name="first"):
        return self._spawn(name, "teardown", sharing_nothing(self.fleet()), teardown)

    def plan(self, name="first"):
        """It takes no lock, so it runs beside a daemon."""

        async def main():
            disk = Disk()
            disk.files = dict(self.machines[name].disk.files)
            store = MemoryStore(disk, writable=False)
            async with watching(self.fleet(), store, ModelEnvironment(self.world, name, self.lies)) as daemon:
                await first_look(daemon)
                return await preview(daemon)

        return self.world.spawn("plan", main())

    def _spawn(self, name, command, fleet, work):
        """The process ends with the command's result, or with its OperationError as a value."""
        machine, world = self.machines[name], self.world

        async def main():
            environment = ModelEnvironment(world, name, self.lies)
            async with watching(fleet, MemoryStore(machine.disk), environment) as machine.daemon:
                machine.daemon.least_gap = self.pass_seconds
                try:
                    result = await work(machine.daemon)
                except OperationError as error:
                    world.emit("command_failed", name, current_process(), command=command, why=str(error))
                    return error
                world.emit("command_succeeded", name, current_process(), command=command)
                return result

        assert not machine.is_busy
        machine.daemon, machine.command, machine.is_ending = None, command, False
        machine.process = world.spawn(f"{command}@{name}", main())
        return machine.process

    async def eventually(self, condition, what, seconds=PATIENCE, interval=0.5):
        deadline = self.world.loop.now + seconds
        while not condition():
            assert self.world.loop.now < deadline, f"{what} did not come within {seconds} s; {self.describe()}"
            await asyncio.sleep(interval)

    def is_converged(self):
        return any(machine.daemon.converged for machine in self.daemons())

    def is_settled(self):
        """Converged, or as near to that as an outage or the plan allows."""
        return any(machine.daemon.verdict.is_settled for machine in self.daemons())

    async def converge(self):
        await asyncio.sleep(0.1)  # for the daemon to hear of what has just happened
        await self.eventually(self.is_converged, "convergence")

    def describe(self):
        def of(machine):
            now = machine.daemon.situation()
            ledger = {each.connection.name: str(each.phase) for each in now.ledger}
            failures = [failure.text for failure in now.attempts.failures.values()]
            facts = (
                now.observed.role,
                machine.daemon.progress.waiting_for,
                failures,
                now.observed.outages,
                orphans_in(now),
            )
            return f"{machine.name}: {facts} {ledger}"

        return " ".join(map(of, self.daemons()))

    def links(self):
        """Of the connections that carry more than their probe topic."""
        carrying = (bridge for bridge in self.bridges() if bridge.incoming[1:] or bridge.outgoing[1:])
        return {"".join(sorted(each.owner + each.peer)) for each in carrying}

    def bridges(self):
        return [bridge for bridge in self.world.bridges() if bridge.name.startswith("bridgewright:")]
