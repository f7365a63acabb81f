"""One run: a seed picks a fleet and what happens to it. Then all is mended, and the fleet must converge."""

import asyncio
import gc
import itertools
import random
from collections import Counter
from typing import NamedTuple

from orchestrator.waiting import is_set_within
from tests.simulation import faults
from tests.simulation.invariants import CHANGES, TOPICS, InvariantError, Invariants, require
from tests.simulation.model import clock
from tests.simulation.model.host import ACL_FILE
from tests.simulation.model.world import World
from tests.simulation.site import Site


class Size(NamedTuple):
    brokers: tuple[int, ...]
    events: tuple[int, int]  # the least and the most


# Most faults take three brokers and a few events, and a small run takes half the time. Every fourth seed is large.
_SMALL, _LARGE = Size((3,), (2, 4)), Size((3, 3, 3, 4, 4, 5), (3, 8))
_GAPS = 0.02, 0.3, 3, 3  # mean seconds between two events; the short ones put a fault into the middle of another
_DURATIONS = 0.3, 2, 8, 20  # mean seconds until one is mended
_LONG_OUTAGES = 0.04  # the part that lasts for minutes; each takes as long to simulate as ten other runs
_MOST_MESSAGES = 200


class SeedError(AssertionError):
    pass


def simulate(seed, *, show=None):
    """Returns the trace, or raises an error that says how to replay the run. `show` is called with each event."""
    runs = []

    async def main():
        runs.append(Run(seed))
        if show:
            runs[0].world.hooks.insert(0, show)
        await runs[0].play()

    gc.disable()  # a run makes much short-lived garbage
    try:
        clock.run(main(), limit=1200)
    except Exception as error:
        when = runs[0].world.loop.now if runs else 0
        replay = f"python -m benchmarks.simulation --replay {seed}"
        raise SeedError(f"seed {seed} fails at {when:.3f} s: {error!r}\nTo see it again: {replay}") from error
    finally:
        gc.enable()
    return runs[0].world.events


class Run:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self._size = _SMALL if seed % 4 else _LARGE
        self.world = World(rng)
        self.site = Site(self.world)
        self.invariants = Invariants(self.site)
        self.is_lossless = rng.random() < 0.5
        self.has_outages = self.is_lossless and rng.random() < 0.7
        self.has_two_daemons = not self.is_lossless and rng.random() < 0.35
        self.visitors, self.commands, self.backups, self.sent = [], [], [{}], []
        self._build_fleet()
        if seed % 3 == 0:  # otherwise each broker is a data center of its own
            places = random.Random(f"data centers {seed}")
            for entry in self.site.entries.values():
                entry["datacenter"] = places.choice(["east", "west"])

    def any_broker(self):
        return self.rng.choice(sorted(self.site.entries))

    def any_host(self):
        return self.world.hosts[self.rng.choice(sorted(self.world.hosts))]

    def any_machine(self):
        return self.site.machines["second" if self.has_two_daemons and self.rng.random() < 0.5 else "first"]

    def draw_latency(self):
        pairs = itertools.combinations(sorted(self.world.hosts), 2)
        self.site.latency = {one + other: self.rng.choice([5, 20, 80, 200]) for one, other in pairs}

    def start_daemon(self, machine):
        if machine.is_busy and (machine.command != "run" or machine.is_ending):
            self.world.loop.after(1, self.start_daemon, machine)
        elif not machine.is_busy:
            self.site.run(machine.name)

    def start_broker(self, host):
        """It would not start without its acl_file."""
        if ACL_FILE in host.files:
            host.start()
        else:
            self.world.loop.after(1, self.start_broker, host)

    async def play(self):
        site, world = self.site, self.world
        remove_by_hand = not self.is_lossless and self.rng.random() < 0.15 and faults.bridge_by_hand(self)
        for machine in self._machines():
            self.start_daemon(machine)
        for host in world.hosts.values():
            world.loop.after(self.rng.uniform(0, 2), self.start_broker, host)
        if self.is_lossless or (not remove_by_hand and self.rng.random() < 0.85):
            await site.eventually(self._is_settled, "the first convergence")
        if self.is_lossless:
            world.hooks.append(self._publish_at_each_change)
        mended = await self._disturb()
        while world.loop.now < mended:
            await asyncio.sleep(min(5, mended - world.loop.now + 0.001))
            self.invariants.check_claims()
        if remove_by_hand:
            self._happen("mended bridge_by_hand", remove_by_hand)
        await self._check_the_end()

    def _build_fleet(self):
        rng, site, world = self.rng, self.site, self.world
        names, versions = "abcde"[: rng.choice(self._size.brokers)], rng.choice([["2.0"], ["2.1"], ["2.0", "2.1"]])
        agents, starts_late = rng.choice([0, 0.5, 1]), rng.random() < (0.6 if self.has_two_daemons else 0.1)
        can_be_locked = rng.random() < 0.6
        # `mode: reload` keeps no promise about outages, and a quick failover gives queues up.
        self.reloads = not self.has_outages and rng.random() < 0.6
        failover = {} if self.is_lossless else rng.choice([{"link_after": 8}, {"link_after": 8}, {"wait": 10}])
        for name in names:
            host = {"login": (name, f"secret of {name}"), "acl": True, "start": not starts_late}
            version, mode = rng.choice(versions), "relay" if rng.random() < 0.1 else None
            if version == "2.1" and self.reloads:
                mode = "reload"
            inbound = name == "a" or rng.random() < 0.85
            site.add(name, version, agent=rng.random() < agents, mode=mode, inbound=inbound, host=host)
            world.hosts[name].can_be_locked = can_be_locked
            for machine in site.machines:
                world.network.set_latency(machine, name, rng.choice([0.001, 0.001, 0.02]))
        for one, other in itertools.combinations(names, 2):
            world.network.set_latency(one, other, rng.choice([0.001, 0.02, 0.15]))
        self.draw_latency()
        site.pass_seconds = rng.choice([0.001, 0.01, 0.05, 0.05, 0.1])
        site.settings = {
            "linger": rng.choice([2, 10]),
            "tidy": {"after": rng.choice([1, 5, 60])},
            "failover": failover | {"steady": rng.choice([2, 8])},
            "solver": {"algorithm": "grmaw", "polish": False},  # the solver has tests of its own, and this is quick
            "never_link": [sorted(rng.sample(names[1:], 2))] if rng.random() < 0.4 else [],
        }
        filters = rng.sample(faults.FILTERS, 2)
        self.residents = [
            world.subscribe(name, rng.choice(filters), persistent=self.has_outages) for name in rng.sample(names, 3)
        ]

    async def _disturb(self):
        """Returns when the last fault will have been mended."""
        rng, world, mended = self.rng, self.world, 0
        for number in range(rng.randint(*self._size.events)):
            if rng.random() < 0.3:
                await self._until_the_daemon_changes_something()
            else:
                await asyncio.sleep(rng.expovariate(1 / rng.choice(_GAPS)))
            self.invariants.check_claims()
            self.backups.append(dict(self.any_machine().disk.files))
            fault = rng.choice(faults.CHANGES if self.is_lossless else faults.FAULTS)
            # The first event is an outage, so that most of the others fall into one.
            is_outage = self.has_outages and (number == 0 or rng.random() < 0.25)
            fault = rng.choice(faults.OUTAGES) if is_outage else fault
            self._publish(4)
            if mend := self._happen(fault.__name__, lambda fault=fault: fault(self)):
                seconds = min(rng.expovariate(1 / rng.choice(_DURATIONS)), 45)
                if is_outage and number == 0 and rng.random() < _LONG_OUTAGES:
                    seconds = rng.uniform(60, 240)
                moment = world.loop.now + seconds
                for _ in range(4 if is_outage else 0):
                    world.loop.after(rng.uniform(0, seconds + 2), self._publish, 3)
                world.loop.at(moment, self._happen, f"mended {fault.__name__}", mend)
                mended = max(mended, moment + (2 if is_outage else 0))
        return mended

    async def _until_the_daemon_changes_something(self):
        changed, steps = asyncio.Event(), iter(range(self.rng.randrange(4)))

        def hook(event):
            if event.kind in CHANGES and event.process and next(steps, None) is None:
                changed.set()

        self.world.hooks.append(hook)
        self.rng.choice([faults.subscribe, faults.change_latency, faults.change_standing_interest])(self)
        await is_set_within(changed, 3)
        self.world.hooks.remove(hook)

    def _happen(self, what, action):
        self.world.emit("scenario", "-", what=what)
        self.invariants.disturbed_at = self.world.loop.now
        return action()

    def _publish(self, count):
        for _ in range(count if len(self.sent) < _MOST_MESSAGES else 0):
            if message := self.world.publish(self.any_host().name, self.rng.choice(TOPICS)):
                self.sent.append(message)

    def _publish_at_each_change(self, event):
        if event.kind in ("planned", "reload", "relay_started", "relay_ended"):
            self.world.loop.after(0, self._publish, 2)

    def _is_settled(self):
        """Converged, with nothing routed around, and with every subscriber known."""
        for machine in self.site.daemons():
            if machine.command == "run" and not machine.is_ending and machine.daemon.converged:
                observed = machine.daemon.situation().observed
                wanted = [(self.site.name_of(each.host), each.filters) for each in self.residents + self.visitors]
                return (
                    all(observed.broker(name).filters >= filters.keys() for name, filters in wanted)
                    and all(each.connected for each in observed.brokers.values())
                    and not (observed.outages.routed_around or observed.outages.links or any(observed.outages.suspects))
                )
        return False

    async def _publish_while_settled(self):
        """Expiry and tidying may still replace a route, which doubles messages. Such a round is void."""
        world = self.world
        for _ in range(20):
            await self.site.eventually(self._is_settled, "convergence after the last fault", interval=1)
            before = len(world.events)
            await asyncio.sleep(1)
            sent = [world.publish(name, topic) for name in world.hosts for topic in TOPICS]
            await asyncio.sleep(1)
            if self._is_settled() and not any(each.kind in CHANGES for each in world.events[before:]):
                return sent
        raise InvariantError("convergence: the bridges keep changing")

    async def _check_the_end(self):
        for machine in self._machines():
            self.start_daemon(machine)
        for process in self.commands:
            await process.wait()
        if self.is_lossless:
            self.world.hooks.remove(self._publish_at_each_change)
        last = await self._publish_while_settled()
        for device in self.residents + self.visitors:
            copies = Counter(device.copies(message) for message in last if device.wants(message[0]))
            require(set(copies) == {1}, "once", f"{device.filters} on {device.host.name} got {copies}")
        self.invariants.check_locality(self.residents + self.visitors)
        for device in self.residents if self.is_lossless else ():
            lost = [message for message in self.sent if device.wants(message[0]) and not device.copies(message)]
            require(not lost, "no loss", f"{device.filters} on {device.host.name} missed {lost}")
            require(self.has_outages or not device.disconnections, "no disconnect", device.host.name)

    def _machines(self):
        return list(self.site.machines.values())[: 2 if self.has_two_daemons else 1]
