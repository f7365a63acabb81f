"""What `join` and the plugin have stored in format 1 still opens. Never write these files again to make a test pass."""

import gzip
import shutil
from pathlib import Path

from bridges.agent.joining import password_of
from bridges.plugin.routing_table import LinkRoutes
from orchestrator.fleet.joined import Joined
from orchestrator.install.enrolment import Enrolment
from tests.plugin import alone
from tests.plugin.alone import LINK, from_afar, plain
from tests.support.plugin import add_with_plugin

FORMAT_1 = Path(__file__).with_name("format-1")
bench = alone.bench


def test_the_records_of_a_joined_broker_agree_on_both_hosts():
    host, joined = Enrolment.model_validate_json((FORMAT_1 / "agent.json").read_text()), Joined(FORMAT_1 / "joined")
    assert (str(host.daemon), host.unit, len(host.edited)) == ("fra.example.net:9470", "mosquitto.service", 2)
    assert (host.member.datacenter, host.member.inbound) == ("us-east", False)
    assert (joined.members(), joined.token_of("iad")) == ({"iad": host.member}, host.agent_token)
    # A second `join` derives the passwords anew, and must not lock the daemon out.
    security = joined.entry(host.member)["security"]
    for account in (security, security["bridges"]):
        saved = Path(account["password"]["file"]).read_text().strip()
        assert saved == password_of(account["username"], host.agent_token)


async def test_the_plugin_has_its_routes_stamps_clocks_and_reply_routes(bench):
    def put_files_in_place():
        shutil.copy(FORMAT_1 / "plugin/bridgewright.order", bench.broker.home)
        state = gzip.decompress((FORMAT_1 / "plugin/bridgewright.state.gz").read_bytes())
        (bench.broker.home / "bridgewright.state").write_bytes(state)

    await add_with_plugin(bench.rig, "a")
    await bench.restart(meanwhile=put_files_in_place)
    assert (await bench.in_force()).links == {LINK: LinkRoutes(frozenset({"routed/#"}), ("#",), ("private/#",))}
    assert await bench.carried("routed/1", "reply", "other") == ["routed/1", "reply"]
    assert [await bench.is_delivered(from_afar(plain("seen"), number=each)) for each in (1, 4)] == [False, True]
    values = (from_afar(plain("kept", retained=True), clock, number=clock) for clock in (999, 1001))
    assert [(await bench.send(LINK, each))["client"][0].retained for each in values] == [False, True]
