"""For tests that stage one situation in the model world. The invariants are checked there too."""

import asyncio
import functools
import inspect
import random

from orchestrator.api.status import as_json
from orchestrator.diagnosis.reading import status_of
from tests.simulation.invariants import Invariants
from tests.simulation.model import clock
from tests.simulation.model.world import World
from tests.simulation.site import Site

THROUGH_B = {"ab": 10, "bc": 10, "ac": 50}
THROUGH_C = {"ab": 50, "bc": 10, "ac": 10}
TOPIC = "c"


def in_virtual_time(test):
    """The test's first argument is an empty site."""

    @functools.wraps(test)
    def run(**arguments):
        async def main():
            site = Site(World(random.Random(0)))
            site.settings["solver"] = {"algorithm": "grmaw", "polish": False}
            site.invariants = Invariants(site)
            await test(site, **arguments)

        clock.run(main())

    signature = inspect.signature(test)
    run.__signature__ = signature.replace(parameters=list(signature.parameters.values())[1:])
    del run.__wrapped__
    return run


async def chain(site, version, **options):
    """Three brokers with a subscriber each, and a daemon that has joined them through b. Returns the subscribers."""
    site.add("a b c", version, **options)
    site.latency = THROUGH_B
    subscribers = [site.world.subscribe(name, TOPIC) for name in "abc"]
    site.run()
    await settles_on(site, "ab", "bc")
    return subscribers


async def one_way_chain(site, *, can_relay=True):
    """Only a publishes, so b and c dial from inside their brokers. Returns the subscribers."""
    site.add("a", "2.1")
    site.add("b c", "2.1", publishes=[])
    for host in site.world.hosts.values() if not can_relay else ():
        host.relay_version = "2.0"
    site.latency = THROUGH_B
    subscribers = [site.world.subscribe(name, TOPIC) for name in "abc"]
    site.run()
    await settles_on(site, "ab", "bc")
    return subscribers


def daemon_of(site, machine="first"):
    return site.machines[machine].daemon


def status(daemon):
    return as_json(status_of(daemon))


async def settles_on(site, *links, seconds=120):
    await site.eventually(lambda: site.links() == set(links) and site.is_settled(), links, seconds, interval=0.1)


async def assert_once(site, subscribers, sources=None):
    sent = [site.world.publish(name, TOPIC) for name in sources or [subscriber.host.name for subscriber in subscribers]]
    await asyncio.sleep(2)
    copies = [[subscriber.copies(message) for message in sent] for subscriber in subscribers]
    assert all(set(number) == {1} for number in copies), copies


class Stream:
    """A message from each broker that runs, at each interval."""

    def __init__(self, site, sources, interval=0.1):
        self._site, self._sources, self._interval, self.sent = site, sources, interval, []

    async def __aenter__(self):
        self._task = asyncio.create_task(self._send())
        return self

    async def __aexit__(self, *_):
        self._task.cancel()
        await asyncio.sleep(3)

    async def _send(self):
        while True:
            self.sent += filter(None, (self._site.world.publish(name, TOPIC) for name in self._sources))
            await asyncio.sleep(self._interval)

    def assert_none_lost(self, subscribers, most_copies):
        copies = {subscriber.copies(message) for subscriber in subscribers for message in self.sent}
        assert 1 <= min(copies) <= max(copies) <= most_copies, copies
