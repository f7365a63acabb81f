import json

import pytest

from bridges.topics.filters import covers
from bridges.topics.trie import outermost
from orchestrator.cli.installing.adopt import import_, init
from orchestrator.cli.output import Format
from orchestrator.errors import BadInputError
from orchestrator.fleet.load import load_fleet
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View
from tests.support.reference import reference_files


@pytest.fixture
def imported(tmp_path, capsys):
    def run(*brokers, **configs):
        for name, text in configs.items():
            (tmp_path / name).mkdir(exist_ok=True)
            (tmp_path / name / "mosquitto.conf").write_bytes(text if isinstance(text, bytes) else text.encode())
        import_([str(tmp_path / name) for name in configs], brokers, tmp_path / "fleet.yaml", Format.JSON)
        return json.loads(capsys.readouterr().out), load_fleet(tmp_path / "fleet.yaml")

    return run


def bridge(peer, *topics):
    return "\n".join([f"connection to-{peer}", f"address {peer}.example.net", *(f"topic {t}" for t in topics), ""])


def test_each_line_becomes_standing_interest_of_its_receiver(imported):
    report, fleet = imported("a=a.example.net", a=bridge("b", "up/# out 1", "down/+ in", "both/x both", "bare"), b="")
    assert {name: broker.subscribes for name, broker in fleet.brokers.items()} == {
        "a": ("both/x", "down/+"),
        "b": ("bare", "both/x", "up/#"),
    }
    assert sorted(each.filter for each in fleet.share) == ["bare", "both/x", "down/+", "up/#"]
    assert (str(fleet.brokers["b"].address), report["left_out"], report["loops"]) == ("b.example.net:1883", [], [])


def test_an_include_directory_is_found_beside_a_copied_config_or_is_named(imported, tmp_path):
    (tmp_path / "a/conf.d").mkdir(parents=True)
    (tmp_path / "a/conf.d/b.conf").write_text(bridge("b", "x out"))
    (tmp_path / "a/conf.d/b.conf.old").write_text(bridge("b", "y out"))
    report, fleet = imported("a=a", a="include_dir /copied/conf.d\n", b="include_dir /copied/missing.d\n")
    assert fleet.brokers["b"].subscribes == ("x",)
    assert ["'/copied/missing.d', which is not here" in each for each in report["left_out"]] == [True]


def test_what_cannot_be_carried_over_is_listed_and_no_password_is_copied(imported, tmp_path):
    own = bridge("b", "# out 1 site/ plant/site/", "$SYS/# in", "kept out 2") + "remote_password hunter2\n"
    report, fleet = imported("a=a", a=own + bridge("cloud", "x out"), b="")
    to_b, to_cloud = report["left_out"]
    for text in ("mosquitto.conf:1", "remaps 'site/#' here to 'plant/site/#'", "'$SYS/#'", "a password", "QoS 2"):
        assert text in to_b
    assert "'cloud.example.net:1883', which is none of these brokers" in to_cloud
    assert [each.filter for each in fleet.share] == ["kept"]
    assert "hunter2" not in json.dumps(report) + (tmp_path / "fleet.yaml").read_text()


@pytest.mark.parametrize(
    ("lines", "loop"),
    [
        (("x/# both", "x/# both", "x/# both"), "'x/#' loops"),
        (("x/+/t out", "x/1/# out", "# out"), "'x/1/t' loops a -> b -> c -> a"),
        (("x/# both", "x/# both", "y/# both"), None),
        (("x/# out", "x/# out", "x/# in"), None),
        (("x/# out", "x/# out", "# out 0 x/ y/"), None),
    ],
)
def test_loops_in_the_bridges_as_they_stand_are_reported(imported, lines, loop):
    report, _ = imported(a=bridge("b", lines[0]), b=bridge("c", lines[1]), c=bridge("a", lines[2]))
    assert [each.startswith(loop) for each in report["loops"]] == [True] * bool(loop)


@pytest.mark.parametrize("topic", ["#", "no", "1e3", "a: b", "{x}", "*x", "x !y", "é/\U0001f600", "x\\y", "'", "~"])
def test_a_topic_stays_text_in_the_fleet_file(imported, topic):
    _, fleet = imported(a=bridge("b", f'"{topic}" out' if " " in topic else f"{topic} out"), b="")
    assert fleet.brokers["b"].subscribes == (topic,)


# By file: where its bridge goes, and its lines as (direction, QoS, here, there).
PUBLIC = {
    "01": ("broker.example.com:8883", 2, ["in", 1, "d/#", "a/$NODE_ID/d/#"]),
    "02": ("broker.example.com:1883", 1, ["both", 1, "#", "#"]),
    "03": ("broker.example.com:1883", 5, ["out", 0, "weewx-mqtt/loop", "placename/weewx01/loop"]),
    "06": ("192.0.2.10:1883", 1, ["both", 0, "/devices/temp1/#", "/controller/temp1/#"]),
    "08": ("broker.example.com:8883", 3, ["in", 1, "awsiot_to_localgateway", "awsiot_to_localgateway"]),
    "09": ("mosquitto-remote:1883", 4, ["out", 1, "test/outbound", "test/outbound"]),
}


@pytest.mark.parametrize("path", reference_files("data/confs/*.conf"), ids=lambda path: path.name)
def test_public_configs_are_read(imported, path):
    (found,) = imported(a=path.read_bytes())[0]["bridges"]
    assert (*found["peers"], len(found["topics"]), list(found["topics"][0].values())) == PUBLIC[path.name[:2]]


def test_init_writes_a_file_that_loads_and_overwrites_none(tmp_path):
    init(["one.example.net@no", "edge=[::1]:8883@São Paulo", "10.0.0.5:1884"], path := tmp_path / "fleet.yaml")
    assert {name: (str(broker.address), broker.datacenter) for name, broker in load_fleet(path).brokers.items()} == {
        "one.example.net": ("one.example.net:1883", "no"),
        "edge": ("[::1]:8883", "São Paulo"),
        "10.0.0.5-1884": ("10.0.0.5:1884", "10.0.0.5-1884"),
    }
    with pytest.raises(BadInputError, match="exists"):
        init(["other"], path)
    with pytest.raises(BadInputError, match="give each broker once"):
        init(["a=host", "b=host:1883"], tmp_path / "other.yaml")


def test_lines_that_cross_are_all_kept_and_no_more_is_shared_than_they_carried(imported):
    lines = "bus/#", "car/+/state/#", "car/1/state/door", "car/all/#", "car/all/x"
    report, fleet = imported("a=a", a=bridge("b", *(f"{line} out" for line in lines)), b="")
    assert [each.filter for each in fleet.share] == ["bus/#", "car/+/state/#", "car/all/#"]
    assert (fleet.brokers["a"].publishes, fleet.brokers["b"].subscribes, report["left_out"]) == (lines, lines, [])


@pytest.mark.parametrize("path", reference_files("data/topics/hsl_hfp_filters.txt"), ids=lambda path: path.stem)
def test_a_public_list_of_filters_that_cross_is_carried_as_it_is(imported, path):
    lines = {line for line in path.read_text().split() if not covers(line, "/hfp/v2/journey/ongoing/vp/#")}
    _, fleet = imported("a=a", a=bridge("b", *(f"{line} out 1" for line in lines)), b="")
    (connection,) = make_plan(fleet, View()).connections
    assert connection.sifted("a")
    assert (list(connection.leaving("a")), connection.leaving("b")) == (outermost(lines), ())


def test_where_all_lines_are_two_way_any_broker_may_publish_anything(imported):
    _, fleet = imported("a=a", a=bridge("b", "x/# both", "y out", "y in"), b=bridge("c", "x/# both"), c="")
    assert ({broker.publishes for broker in fleet.brokers.values()}, fleet.ignore_clients) == ({None}, ())


def test_one_way_lines_with_topics_of_their_own_leave_routes_free(imported):
    _, fleet = imported(a=bridge("hub", "a/# out"), b=bridge("hub", "b/# out"), hub="")
    assert (fleet.never_link, fleet.ignore_clients, fleet.brokers["hub"].publishes) == ((), (), ())


def test_a_websocket_or_a_unix_socket_is_not_taken_for_a_brokers_address(imported):
    listeners = (
        "listener 9001\nprotocol websockets\nlistener 0 /run/m.sock\nlistener 1884\nprotocol mqtt\nlistener 1885\n"
    )
    _, fleet = imported(
        a="connection up\naddress localhost:1885\ntopic x out\n",
        b=listeners,
        c="listener 1886\nprotocol websockets\nlistener 1887\n",
    )
    assert fleet.brokers["b"].subscribes == ("x",)
    assert [str(fleet.brokers[name].address) for name in "bc"] == ["localhost:1885", "c:1887"]
