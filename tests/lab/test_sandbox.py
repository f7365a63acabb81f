"""Starting and stopping the lab's brokers."""

import asyncio

import pytest

from orchestrator.lab.sandbox import STANDARD_LINES, Sandbox
from tests.support.rig import PATIENCE


@pytest.mark.parametrize("version", ["2.0", "2.1"])
async def test_a_broker_stops_though_it_is_told_to_before_its_main_loop_begins(programs, version):
    with Sandbox() as sandbox:
        # Mosquitto dials its bridges after it has opened its port, so many of them delay its main loop.
        nobody = sandbox.free_address()
        bridges = [f"connection c{number}\naddress {nobody}\ntopic t out" for number in range(2_000)]
        broker = sandbox.add("a", programs(version), [*STANDARD_LINES, *bridges])
        await broker.start()
        async with asyncio.timeout(PATIENCE):
            await broker.stop()
        assert broker.process.poll() is not None
