"""An imported fleet, on real brokers, carries what its bridges did and in their direction alone."""

import yaml

from orchestrator.cli.installing.adopt import import_
from orchestrator.cli.output import Format

SHARED = "events/pump/data/1", "events/health/ok", "events/health/data/1"


def import_into(rig, directory, **configs):
    """Gives the rig's brokers their imported keys, and returns the fleet's."""
    for name, text in configs.items():
        (directory / f"{name}.conf").write_text(text)
    import_([f"{directory}/{name}.conf" for name in configs], [], directory / "fleet.yaml", Format.JSON)
    document = yaml.safe_load((directory / "fleet.yaml").read_text())
    for name, entry in document.pop("brokers").items():
        rig.entries[name] = entry | rig.entries[name]
    return {key: value for key, value in document.items() if key not in ("listen", "state_dir")}


def upward(peer):
    lines = "events/+/data/# out", "events/health/# out", "commands/# in"
    return f"connection up\naddress {peer}\n" + "".join(f"topic {line} 1\n" for line in lines)


async def test_one_bridge(rig, version, tmp_path):
    await rig.add("plant hub", version)
    settings = import_into(rig, tmp_path, plant=upward("hub"), hub="")
    for name in ("plant", "hub"):
        await rig.subscribe(name, "#")
    async with rig.running(**settings):
        await rig.converge()
        await rig.assert_once("plant", *SHARED)
        await rig.assert_once("hub", "commands/stop")
        await rig.assert_not_routed("hub", SHARED[2], "plant", then="commands/stop")
        for topic in ("commands/stop", "events/pump/secret"):
            await rig.assert_not_routed("plant", topic, "hub", then=SHARED[0])


async def test_a_row_of_bridges_whose_ends_are_closest_to_each_other(rig, tmp_path):
    await rig.add("plant hub cloud")
    settings = import_into(rig, tmp_path, plant=upward("hub"), hub=upward("cloud"), cloud="")
    for name in ("plant", "hub", "cloud"):
        await rig.subscribe(name, "#")
    async with rig.running(**settings, latency={"plant": {"hub": 10, "cloud": 1}, "hub": {"cloud": 100}}):
        await rig.converge()
        await rig.assert_once("plant", *SHARED)
        await rig.assert_once("cloud", "commands/stop")
        await rig.assert_not_routed("hub", SHARED[2], "plant", then="commands/stop")
        await rig.assert_not_routed("hub", "commands/stop", "cloud", then=SHARED[0])
