"""One run: a seed picks a fleet and what happens to it. Then all is mended, and the fleet must converge."""

import asyncio
import contextlib
import gc
import itertools
import random
from collections import Counter
from typing import NamedTuple

from bridges.plugin.routing_table import TABLE_TOPIC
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
_WAITS = {}, {"wait": 10}, {"wait": 2}, {"wait": 0.5}  # the short ones make ordinary outages outlast the wait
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


def is_routed(seed):
    """Whether every broker starts with the plugin, and that routes. It is so for 7 seeds in 20."""
    return seed % 5 < 2 and seed % 20 != 0


def has_stalls(seed):
    """Whether daemons are also held up now and then. It is so for 4 seeds in 17."""
    return seed % 17 < 4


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
        self.is_routed, self.has_lost_the_plugin = is_routed(seed), False
        self._sources, self._newest = {}, {}  # the broker of each message, and each retained topic's last value
        self._retained = []  # the messages that were, but for deletions
        self._wait = random.Random(f"wait {seed}").choice(_WAITS)
        self._stalls = random.Random(f"stalls {seed}") if has_stalls(seed) else None
        self._build_fleet(with_plugin=seed % 5 < 2, first_plugins="ab"[: seed % 7 if seed % 7 < 3 else 0])
        if seed % 3 == 0:  # otherwise each broker is a data center of its own
            places = random.Random(f"data centers {seed}")
            for entry in self.site.entries.values():
                entry["datacenter"] = places.choice(["east", "west"])
        if self.is_routed:
            self._share(may_bar=seed % 3 != 0)
            if (chance := random.Random(f"clocks {seed}")).random() < 0.5:
                faults.set_clocks_wrong(self, chance)
        else:
            self.site.settings["plugin"] = {"routing": False}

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

    def publish_everywhere(self):
        """A circle shows only if a message enters it."""
        return [each for name in self.world.hosts for topic in TOPICS if (each := self._send(name, topic))]

    def note_retained(self, broker, topic, payload):
        if payload:
            self._retained.append((topic, payload))
            self._sources[topic, payload] = broker
        if self.invariants.may_pass(topic, broker, None):
            # Of two at one instant, either may win.
            is_tie = self._newest.get(topic, (None,))[0] == (now := round(self.world.loop.now, 4))
            self._newest[topic] = now, None if is_tie else payload

    def note_plugin_lost(self):
        if self.is_lossless:
            self._check_no_doubles()
        self.has_lost_the_plugin = True

    async def play(self):
        site, world = self.site, self.world
        remove_by_hand = not self.is_lossless and self.rng.random() < 0.15 and faults.bridge_by_hand(self)
        for machine in self._machines():
            self.start_daemon(machine)
        for host in world.hosts.values():
            world.loop.after(self.rng.uniform(0, 2), self.start_broker, host)
        if self.is_lossless or (not remove_by_hand and self.rng.random() < 0.85):
            await site.eventually(self._is_settled, "the first convergence")
        if self.is_lossless or self.is_routed:
            world.hooks.append(self._publish_at_each_change)
        mended = await self._disturb()
        while world.loop.now < mended:
            await asyncio.sleep(min(5, mended - world.loop.now + 0.001))
            self.invariants.check_claims()
        if remove_by_hand:
            self._happen("mended bridge_by_hand", remove_by_hand)
        await self._check_the_end()

    def _build_fleet(self, *, with_plugin, first_plugins):
        rng, site, world = self.rng, self.site, self.world
        names, versions = "abcde"[: rng.choice(self._size.brokers)], rng.choice([["2.0"], ["2.1"], ["2.0", "2.1"]])
        versions = ["2.1"] if self.is_routed else versions
        agents, starts_late = rng.choice([0, 0.5, 1]), rng.random() < (0.6 if self.has_two_daemons else 0.1)
        can_be_locked = rng.random() < 0.6
        names_the_default_mode = not self.has_outages and rng.random() < 0.6
        failover = self._wait if self.is_lossless else rng.choice([{"link_after": 8}, {"link_after": 8}, {"wait": 10}])
        for name in names:
            host = {"login": (name, f"secret of {name}"), "acl": True, "start": not starts_late}
            version, mode = rng.choice(versions), "relay" if rng.random() < 0.1 else None
            host["plugin"] = with_plugin and version == "2.1"
            host["first_plugin"] = name in first_plugins
            if version == "2.1" and names_the_default_mode:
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

    def _share(self, *, may_bar):
        site, paths = self.site, self.rng.choice([1, 2])
        site.settings["share"] = [{"filter": "#", "paths": paths}]
        # Otherwise the brokers that may have a topic could be left with no link between them.
        is_open = not site.settings["never_link"] and all(entry["inbound"] for entry in site.entries.values())
        if may_bar and is_open and self.rng.random() < 0.5:
            self.invariants.barred[barred := self.any_broker()] = "b/#"
            site.settings["share"] = [{"filter": each, "paths": paths} for each in ("a/#", "b/#", "c")]
            site.settings["share"][1]["datacenters"] = sorted(site.entries.keys() - {barred})

    async def _disturb(self):
        """Returns when the last fault will have been mended."""
        rng, world, mended = self.rng, self.world, 0
        others, outages = faults.FAULTS, faults.OUTAGES
        if self.is_routed:
            others, outages = faults.ROUTED_FAULTS, faults.ROUTED_OUTAGES
        for number in range(rng.randint(*self._size.events)):
            if rng.random() < 0.3:
                await self._until_the_daemon_changes_something()
            else:
                await asyncio.sleep(rng.expovariate(1 / rng.choice(_GAPS)))
            self.invariants.check_claims()
            self.backups.append(dict(self.any_machine().disk.files))
            fault = rng.choice(faults.CHANGES if self.is_lossless else others)
            # The first event is an outage, so that most of the others fall into one.
            is_outage = self.has_outages and (number == 0 or rng.random() < 0.25)
            fault = rng.choice(outages) if is_outage else fault
            self._publish(4)
            if self._stalls and self._stalls.random() < 0.4:
                mended = max(mended, faults.stall_daemon(self, self._stalls))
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
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(3):
                await changed.wait()
        self.world.hooks.remove(hook)

    def _happen(self, what, action):
        self.world.emit("scenario", "-", what=what)
        self.invariants.disturbed_at = self.world.loop.now
        return action()

    def _publish(self, count):
        for _ in range(count if len(self.sent) < _MOST_MESSAGES else 0):
            self._send(self.any_host().name, self.rng.choice(TOPICS))
        if self.is_routed and len(self.sent) < _MOST_MESSAGES and self.rng.random() < 0.5:
            faults.retain(self, b"" if self.rng.random() < 0.25 else None)

    def _send(self, broker, topic):
        if message := self.world.publish(broker, topic):
            self.sent.append(message)
            self._sources[message] = broker
        return message

    def _is_due(self, message, device):
        topic = message[0]
        return device.wants(topic) and self.invariants.may_pass(topic, self._sources[message], device.host.name)

    def _publish_at_each_change(self, event):
        if self.is_routed and event.kind == "publish" and event.topic == TABLE_TOPIC:
            self.world.loop.after(0, self._publish_last_by_the_old_routes, event.broker)
        if event.kind in ("planned", "reload", "relay_started", "relay_ended"):
            self.world.loop.after(0, self._publish, 2)

    def _publish_last_by_the_old_routes(self, broker):
        for topic in TOPICS if len(self.sent) < _MOST_MESSAGES else ():
            self._send(broker, topic)

    def _is_settled(self):
        """Converged, with nothing routed around, and with every subscriber known."""
        for machine in self.site.daemons():
            if machine.command == "run" and not machine.is_ending and machine.daemon.converged:
                observed = machine.daemon.situation().observed
                known = {name: own.observer.demand.filters for name, own in machine.daemon.registry.monitors.items()}
                wanted = [(self.site.name_of(each.host), each.filters) for each in self.residents + self.visitors]
                return (
                    all(known.get(name, set()) >= filters.keys() for name, filters in wanted)
                    and not machine.daemon.situation().ledger.stranded
                    and all(broker.connected for broker in observed.brokers.values())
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
            sent = self.publish_everywhere()
            await asyncio.sleep(1)
            if self._is_settled() and not any(event.kind in CHANGES for event in world.events[before:]):
                return sent
        raise InvariantError("convergence: the bridges keep changing")

    async def _check_the_end(self):
        for machine in self._machines():
            self.start_daemon(machine)
        for process in self.commands:
            await process.wait()
        if self.is_lossless or self.is_routed:
            self.world.hooks.remove(self._publish_at_each_change)
        earlier = self.sent
        self.sent = []
        last = await self._publish_while_settled()
        self.sent = earlier + self.sent if self.is_routed else earlier
        for device in self.residents + self.visitors:
            copies = Counter(device.copies(message) for message in last if self._is_due(message, device))
            require(set(copies) == {1}, "once", f"{device.filters} on {device.host.name} got {copies}")
            leaked = [message for message in last if device.copies(message) and not self._is_due(message, device)]
            require(not leaked, "residency", f"{device.filters} on {device.host.name} got {leaked}")
        self.invariants.check_residency()
        self.invariants.check_locality(self.residents + self.visitors)
        for device in self.residents if self.is_lossless else ():
            promised = self.sent + self._retained if self.is_routed else self.sent
            lost = [message for message in promised if self._is_due(message, device) and not device.copies(message)]
            require(not lost, "no loss", f"{device.filters} on {device.host.name} missed {lost}")
            require(self.has_outages or not device.disconnections, "no disconnect", device.host.name)
        if self.is_lossless:
            self._check_no_doubles()
        if self.is_routed and all(host.has_plugin for host in self.world.hosts.values()):
            is_known = self.is_lossless and not self.has_lost_the_plugin and not self.world.clock_errors
            newest = {topic: value for topic, (_, value) in self._newest.items() if is_known and value is not None}
            self.invariants.check_retained(self.residents + self.visitors, newest)
            if self.world.clock_errors:
                await self._check_that_the_last_write_stays()

    async def _check_that_the_last_write_stays(self):
        """In a settled fleet, whatever its hosts' clocks say."""
        for name in self.world.hosts:
            written = [
                self.world.publish(name, topic, retain=True)
                for topic in TOPICS
                if self.invariants.may_pass(topic, name, None)
            ]
            self.invariants.retained.update(written)
            await asyncio.sleep(1)
            self.invariants.check_retained(self.residents, dict(written))

    def _check_no_doubles(self):
        for device in self.residents if self.is_routed and not self.has_lost_the_plugin else ():
            doubled = [message for message in self.sent if device.copies(message) > 1]
            require(not doubled, "once", f"{device.filters} on {device.host.name} got stamped {sorted(doubled)} twice")

    def _machines(self):
        return list(self.site.machines.values())[: 2 if self.has_two_daemons else 1]
