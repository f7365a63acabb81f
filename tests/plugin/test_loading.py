"""A broker does not start with a plugin that it cannot load."""

import subprocess

from bridges.plugin.build import CONFIG_NAME, LIBRARY_NAME, compile_plugin
from tests.support.outside import command
from tests.support.plugin import need_a_compiler

# Each was looked up in src/linker.syms of Mosquitto 2.1.0 to 2.1.2. Debian's build, which the tests run, exports more.
KINDS = ("byte", "int16", "int32", "varint", "binary", "string", "string_pair")
EXPORTED_BY_EVERY_BUILD = {
    *("broker_publish_copy", "callback_register", "kick_client_by_clientid", "persistence_location", "plugin_set_info"),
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
    called = {each.removeprefix("mosquitto_") for each in words if each.startswith("mosquitto_")}
    assert called == EXPORTED_BY_EVERY_BUILD


async def test_a_build_that_the_broker_cannot_load_leaves_the_one_that_works(rig, monkeypatch):
    need_a_compiler()
    await rig.add("a", "2.1", start=False)
    out = rig.brokers["a"].include_dir
    assert (await command("plugin", "--out", out)).returncode == 0
    before = {each.name: each.read_bytes() for each in out.iterdir()}
    assert before.keys() == {CONFIG_NAME, LIBRARY_NAME}

    monkeypatch.setenv("CC", "cc -Dmosquitto_client_port=mosquitto_lacks_this")
    result = await command("plugin", "--out", out)
    assert result.returncode == 1
    assert "cannot load it: undefined symbol: mosquitto_lacks_this" in " ".join(result.stderr.split())
    assert {each.name: each.read_bytes() for each in out.iterdir()} == before
    await rig.brokers["a"].start()
