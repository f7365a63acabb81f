"""A broker does not start with a plugin that it cannot load."""

import subprocess

import pytest

from bridges.access import Access, Endpoint
from bridges.mqtt.client import connect
from bridges.plugin.build import CONFIG_NAME, LIBRARY_NAME, compile_plugin
from bridges.plugin.routing_table import IN_FORCE_TOPIC, PLUGIN_ROOT, REFUSING_TOPIC
from orchestrator.observe.broker.claims import HELLO
from tests.support.outside import command
from tests.support.plugin import need_a_compiler
from tests.support.rig import eventually
from tests.support.secure import password_line

# Each was looked up in src/linker.syms of Mosquitto 2.1.0 to 2.1.2. Debian's build, which the tests run, exports more.
KINDS = ("byte", "int16", "int32", "varint", "binary", "string", "string_pair")
EXPORTED_BY_EVERY_BUILD = {
    *("broker_publish_copy", "callback_register", "client_will_set", "persistence_location", "plugin_set_info"),
    *("client", "client_address", "client_id", "client_keepalive", "client_port", "client_protocol_version"),
    *("client_sub_count", "client_username", "free", "log_printf", "malloc", "strdup"),
    *("pub_topic_check", "sub_topic_check", "subscription_add", "subscription_delete", "topic_matches_sub"),
    *("property_free_all", "property_identifier", "property_next"),
    *(f"property_{verb}_{kind}" for verb in ("add", "read") for kind in KINDS),
}


def test_the_plugin_calls_only_what_the_official_image_exports(tmp_path):
    need_a_compiler()
    (library := tmp_path / LIBRARY_NAME).write_bytes(compile_plugin(flags=["-O0"]))
    words = subprocess.check_output(["nm", "--dynamic", "--undefined-only", library], text=True).split()
    called = {word.removeprefix("mosquitto_") for word in words if word.startswith("mosquitto_")}
    assert called == EXPORTED_BY_EVERY_BUILD


async def test_a_build_that_the_broker_cannot_load_leaves_the_one_that_works(rig, monkeypatch):
    need_a_compiler()
    await rig.add("a", "2.1", start=False)
    out = rig.brokers["a"].include_dir
    assert (await command("plugin", "--out", out)).returncode == 0
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    assert before.keys() == {CONFIG_NAME, LIBRARY_NAME}

    monkeypatch.setenv("CC", "sh -c 'cc \"$@\" -O0 -Dmosquitto_client_port=mosquitto_lacks_this' cc")
    result = await command("plugin", "--out", out)
    assert result.returncode == 1
    assert "cannot load it: undefined symbol: mosquitto_lacks_this" in " ".join(result.stderr.split())
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before
    await rig.brokers["a"].start()


@pytest.mark.usefixtures("prebuilt")
async def test_the_broker_starts_beside_a_later_file_with_per_listener_settings(rig):
    await rig.add("a", "2.1", start=False)
    broker = rig.brokers["a"]
    listener, anonymous, *rest = broker.config.read_text().splitlines(keepends=True)
    broker.config.write_text("".join(rest))
    (site := broker.include_dir / "Site.conf").write_text(listener + anonymous)
    assert (await command("plugin", "--out", broker.include_dir)).returncode == 0

    site.write_text(f"per_listener_settings 1 # each its own\n{listener}{anonymous}")
    assert (await command("plugin", "--out", broker.include_dir)).returncode == 0
    assert {path.name for path in broker.include_dir.glob("*.conf")} == {"Site.conf", f"Site_{CONFIG_NAME}"}
    await broker.start()
    assert broker.log.read_text().count(f"Loading plugin: {broker.include_dir / LIBRARY_NAME}") == 1


@pytest.mark.parametrize(
    ("after", "said"),
    [("per_listener_settings true", "Move that line to the top"), (f"plugin /opt/{LIBRARY_NAME}", "loaded twice")],
)
async def test_nothing_is_written_where_no_name_would_let_the_broker_start(tmp_path, after, said):
    (tmp_path / "mosquitto.conf").write_text(f"include_dir {tmp_path}/conf.d\n{after}\n")
    result = await command("plugin", "--out", tmp_path / "conf.d")
    assert (result.returncode, said in " ".join(result.stderr.split())) == (2, True)
    assert not (tmp_path / "conf.d").exists()


@pytest.mark.usefixtures("prebuilt")
@pytest.mark.parametrize(
    ("user", "options", "named"),
    [
        ("bridgewright", [], "bridgewright"),
        ("bridgewright-daemon", [], "bridgewright-daemon"),
        ("app", ["--daemon-user="], None),
    ],
)
async def test_on_a_broker_with_passwords_only_an_account_sets_routes(rig, user, options, named):
    (passwords := rig.sandbox.directory / "passwords").write_text(password_line(user, "secret"))
    await rig.add("a", "2.1", lines=[f"password_file {passwords}"], start=False)
    broker = rig.brokers["a"]
    assert (await command("plugin", "--out", broker.include_dir, *options)).returncode == 0
    await broker.start()
    for login in (None, user):
        heard = []
        endpoint = Endpoint(broker.address, Access(login, login and "secret"))
        async with connect(endpoint, "daemon", heard.append) as session:
            await session.subscribe(f"{PLUGIN_ROOT}#")
            await session.publish(HELLO)
            await eventually(lambda heard=heard: any(message.topic == IN_FORCE_TOPIC for message in heard))
        is_refused = any(message.topic == REFUSING_TOPIC for message in heard)
        assert is_refused == (login != named)
