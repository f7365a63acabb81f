"""The daemon beside a 2.1 broker that a reload would end."""

import pytest

from tests.support.rig import LINES, eventually
from tests.support.secure import Vault


async def test_a_broker_that_a_reload_would_crash_gets_relays(rig):
    await rig.add("a b", "2.1", start=False)
    for broker in rig.brokers.values():
        _, _, rest = broker.config.read_text().partition("\n")
        broker.config.write_text(f"port {broker.address.port}\nbind_address 127.0.0.1\nmax_connections 100\n{rest}")
        await broker.start()
    # Only b may dial and only a publishes, so the bridge would otherwise run inside b.
    rig.entries["b"] |= {"inbound": False, "publishes": []}
    async with rig.running():
        await rig.subscribe("b", "x/1")
        await rig.converge()
        await rig.assert_once("a", "x/1")
    assert not [broker.name for broker in rig.brokers.values() if "Reloading config" in broker.log.read_text()]


@pytest.mark.parametrize("mistake", ["acl", "listener"])
async def test_a_broker_is_not_reloaded_while_a_file_is_bad(rig, mistake):
    acl = Vault(rig.sandbox.directory).put("acl", "topic #\ntopic $SYS/#\ntopic $bridgewright/#\n")
    await rig.add("a", "2.1")
    await rig.add("b", "2.1", lines=[*LINES, f"acl_file {acl}"], inbound=False, publishes=[])
    broker, port = rig.brokers["b"], rig.sandbox.free_address().port
    path, line, said = {
        "acl": (rig.sandbox.directory / "vault/acl", "topic raed x\n", "vault/acl:4: the word before the filter"),
        "listener": (broker.config, f"listener {port} 127.0.0.1\n", f"a listener on {port} that is not open"),
    }[mistake]
    sound = path.read_text()
    path.write_text(sound + line)
    async with rig.running():
        await rig.subscribe("b", "x/1")
        await eventually(lambda: said in rig.trouble, "the refusal")
        assert (broker.process.poll(), "Reloading config" in broker.log.read_text()) == (None, False)
        path.write_text(sound)
        await rig.converge()
        await rig.assert_once("a", "x/1")
