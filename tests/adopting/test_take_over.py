"""The way of docs/adopting.md, by the command line alone."""

import asyncio
import re
import signal

from tests.support.commands import COMMAND, bridgewright
from tests.support.rig import eventually
from tests.support.streams import Streams


async def test_hand_written_bridges_are_imported_taken_over_without_loss_and_handed_back(rig, version):
    await rig.add("a c", "2.1")
    await rig.add("hub", version, start=False)
    hub, directory = rig.brokers["hub"], rig.sandbox.directory
    by_hand = hub.include_dir / "bridges.conf"
    original = "".join(
        f"connection to-{name}\naddress {rig.brokers[name].address}\ncleansession true\nrestart_timeout 1 1\n"
        "topic x/# both 1\n"
        for name in "ac"
    )

    async def run(*arguments, answer=""):
        result = await asyncio.to_thread(bridgewright, *arguments, cwd=directory, input=answer)
        return result.returncode, " ".join((result.stdout + result.stderr).split())

    async def load_bridges():
        if version == "2.1":
            hub.process.send_signal(signal.SIGHUP)
        else:
            await hub.stop()
            await hub.start()

    async def until_bridged():
        async with Streams(rig, "a c", "x/0") as trial:
            await eventually(lambda: trial.is_flowing("a", on_c, 0) and trial.is_flowing("c", on_a, 0))

    by_hand.write_text(original)
    await hub.start()
    on_a, on_c = [await rig.subscribe(name, "x/#") for name in "ac"]
    await until_bridged()

    status, text = await run("import", "a", "hub", "c", f"--broker=hub={hub.address}")
    assert (status, "3 brokers and 1 shared filter, from 2 bridges" in text, "Not carried" in text) == (0, True, False)
    fleet = rig.sandbox.fleet_file
    edited = fleet.read_text().replace("# apply: {include_dir", "apply: {include_dir")
    fleet.write_text(edited.replace("127.0.0.1:9469", str(rig.sandbox.listen)))
    assert re.search("3 brokers, 1 channel, 2 links", (await run("plan", "--offline"))[1])
    assert "'to-a'" in (await run("plan"))[1]
    status, text = await run("apply", "--take-over", answer="n\n")
    assert (status, text.count("+ link"), text.endswith("Nothing was changed.")) == (1, 2, True)

    async with Streams(rig, "a c", "x/1", rate=20) as streams:
        command = (*COMMAND, "apply", "--take-over", "--yes")
        taking = rig.spawn(*command, cwd=directory, log="daemon.log")
        await eventually(lambda: "Messages are queueing" in rig.log)
        assert not list(directory.rglob("bridgewright.conf"))
        by_hand.unlink()
        await load_bridges()
        await eventually(lambda: taking.poll() is not None)
        assert taking.returncode == 0, rig.log
        await streams.flow_for(10)
    await streams.assert_none_lost(on_a, on_c, most_copies=3)
    await rig.assert_once("a c", "x/2")
    assert rig.clients.disconnected == 0

    status, text = await run("trace", "x/1", "--from", "a")
    assert (status, "reaches 3 of 3 brokers" in text) == (0, True)
    assert "nothing to change" in (await run("apply"))[1]

    status, text = await run("teardown")
    assert (status, "Removed 2 connections; nothing of ours is left" in text) == (0, True)
    assert [await rig.sessions(name) for name in rig.brokers] == [set()] * 3
    by_hand.write_text(original)
    await load_bridges()
    await until_bridged()
    await rig.assert_once("a c", "x/3")


async def test_an_interrupted_take_over_leaves_nothing(rig):
    await rig.add("a b", subscribes=["x"])
    (rig.brokers["a"].include_dir / "mine.conf").write_text(
        f"connection mine\naddress {rig.brokers['b'].address}\ntopic x both 1\n"
    )
    command = (*COMMAND, "apply", rig.write_fleet(), "--take-over", "--yes")
    taking = rig.spawn(*command, log="daemon.log")
    await eventually(lambda: "Messages are queueing" in rig.log)
    assert len(await rig.sessions("b")) == 1
    taking.send_signal(signal.SIGINT)
    assert await asyncio.to_thread(taking.wait, 30) == 1
    assert [await rig.sessions(name) for name in "ab"] == [set(), set()]


async def test_an_old_connection_that_is_down_does_not_cost_what_has_queued_for_the_new_ones(rig):
    """As it is for a moment after the restart that removes a hand-written bridge. The take-over replaces b/c."""
    await rig.add("a c", "2.1", wan=True, subscribes=["x/#"])
    await rig.add("b", "2.0", start=False, wan=True, subscribes=["x/#"])
    b, by_hand = rig.brokers["b"], rig.brokers["b"].include_dir / "mine.conf"
    by_hand.write_text(f"connection mine\naddress {rig.entries['a']['address']}\ntopic x/# both 1\n")
    await b.start()
    on_c = await rig.subscribe("c", "x/#")
    first = await asyncio.to_thread(bridgewright, "apply", rig.write_fleet(never_link=[["a", "c"]]), "--yes")
    assert first.returncode == 0, first.stderr

    command = (*COMMAND, "apply", rig.write_fleet(never_link=[["b", "c"]]), "--take-over", "--yes")
    taking = rig.spawn(*command, log="daemon.log")
    await eventually(lambda: "Messages are queueing" in rig.log)
    await b.stop()
    async with Streams(rig, "a", "x/1", rate=20) as streams:
        await streams.flow_for(10)
        by_hand.unlink()
        rig.wan.cut("b", "c")
        await b.start()
        await eventually(lambda: "could not be flushed" in rig.log)
        rig.wan.heal("b", "c")
        await eventually(lambda: taking.poll() is not None)
        assert taking.returncode == 0, rig.log
    await streams.assert_none_lost(on_c, most_copies=1)
