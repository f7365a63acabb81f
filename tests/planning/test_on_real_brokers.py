"""Plain files from a plan, loaded by real brokers, with no daemon."""

import pytest

from bridges.mosquitto.version import Version
from orchestrator.fleet.load import load_fleet
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View
from orchestrator.waiting import all_of, until
from tests.support.fleets import files_of
from tests.support.reference import EXAMPLES, reference_files
from tests.support.rig import eventually
from tests.support.simulator import Simulator

INTERESTS = {"a": ["p/+/t", "q"], "b": ["p/1/#"], "c": ["p/2/t", "q", "r/+"], "d": [], "e": ["r/1"]}
TOPICS = ["p/1/t", "p/2/t", "p/1/x", "p/2/x", "p/1", "q", "r/1", "r/2", "s"]


async def start_with(rig, files, connections):
    for name, text in files.items():
        (rig.brokers[name].include_dir / "plan.conf").write_text(text)
    await all_of(broker.start() for broker in rig.brokers.values())
    for name in files:
        states = await rig.subscribe(name, "$SYS/broker/connection/+/state")
        expected = sum(name in connection.ends for connection in connections)
        await eventually(lambda s=states, n=expected: [m.payload for m in s.latest.values()] == [b"1"] * n)


async def test_the_simulator_agrees_with_real_brokers(rig, version):
    for name, subscribes in INTERESTS.items():
        await rig.add(name, version, start=False, subscribes=subscribes)
        rig.entries[name]["version"] = version
    fleet = load_fleet(rig.write_fleet(delivery={"prefer": "properties"}))
    connections = make_plan(fleet, View()).connections
    files = files_of(fleet, connections)
    # A line that the planner would never write, so that the two must also agree on double copies.
    owner = next(connection.owner for connection in connections if "q" in connection.incoming)
    files[owner] = files[owner].replace("topic q both 1", "topic q both 1\ntopic q/# in 1", 1)
    await start_with(rig, files, connections)
    simulator = Simulator(files, {str(broker.address): name for name, broker in rig.brokers.items()})
    spies = {name: await rig.subscribe(name, "#") for name in INTERESTS}

    async def publish_everywhere():
        sent = {await rig.publish(name, topic): name for name in INTERESTS for topic in TOPICS}
        predicted = {message: simulator.publish(source, message[0]) for message, source in sent.items()}
        return predicted, lambda: {m: {n: s.received[m] for n, s in spies.items() if s.received[m]} for m in sent}

    # A bridge says that it is up before its subscriptions are in force, so the first round may fall short.
    for _ in range(20):
        predicted, observed = await publish_everywhere()
        if await until(lambda p=predicted, o=observed: o() == p, 1):
            break
    last_predicted, last_observed = await publish_everywhere()
    await eventually(lambda: last_observed() == last_predicted)
    assert observed() == predicted
    assert {max(copies.values()) for copies in predicted.values()} == {1, 2}


@pytest.mark.parametrize("path", [*EXAMPLES.glob("*.yaml"), *reference_files("fleets/*.yaml")], ids=lambda p: p.stem)
async def test_real_brokers_load_a_fleets_files_and_every_bridge_connects(rig, version, path):
    fleet = load_fleet(path)
    await rig.add(" ".join(fleet.brokers), version, start=False)
    here = {
        name: broker.model_copy(update={"address": rig.brokers[name].address, "version": Version(2, int(version[-1]))})
        for name, broker in fleet.brokers.items()
    }
    fleet = fleet.model_copy(update={"brokers": here})
    connections = make_plan(fleet, View()).connections
    assert connections
    await start_with(rig, files_of(fleet, connections), connections)
