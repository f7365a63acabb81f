"""The bytes of a site behind NAT. `tests/simulation/test_resting.py` has those of whole hours."""

import contextlib

from tests.agent.test_agent import vault  # noqa: F401 (a fixture)
from tests.support.meter import Meter
from tests.support.outside import await_route
from tests.support.plugin import install
from tests.support.rig import eventually

# A ping on each connection and the plugins' time, which are due once a minute. A few seconds of ticks are far more.
MINUTE_BYTES = 400


async def test_a_site_with_an_agent_falls_quiet_and_still_gets_routes(rig, vault, version):  # noqa: F811
    await rig.add("cloud site", version, start=False, subscribes=["x"])
    for broker in rig.brokers.values():
        if version == "2.1":
            install(broker)
        await broker.start()
    async with contextlib.aclosing(Meter()) as meter:
        await meter.stand_before(remote := rig.sandbox.free_address(), rig.brokers["cloud"].address, "bridge")
        await meter.stand_before(gateway := rig.sandbox.free_address(), vault.address, "agent")
        rig.entries["cloud"]["addresses"] = {"remote": str(remote)}
        rig.entries["site"] |= {"inbound": False, "apply": vault.enrol("site")}
        rig.spawn(*vault.agent_command(rig.brokers["site"], gateway))
        async with rig.running() as daemon:

            async def ticks(number):
                last = rig.seen("cloud").discovery.ticks + number
                await eventually(lambda: rig.seen("cloud").discovery.ticks >= last)

            await eventually(lambda: rig.live() and daemon.converged and daemon.registry.resting == {"site"})
            await ticks(4)  # in which the heartbeats end
            meter.reset()
            await ticks(8)
            assert (meter.total < MINUTE_BYTES, daemon.registry.resting) == (True, {"site"}), meter.items
            await await_route(rig, "cloud", "y", await rig.subscribe("site", "y"))
            audits = rig.seen("site").discovery.audits
            await eventually(lambda: rig.seen("site").discovery.audits > audits + 2)
            assert rig.seen("site").discovery.state == "verified"
