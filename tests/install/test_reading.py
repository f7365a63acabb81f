"""What we read in a config, held to what real brokers do with it."""

import signal

import pytest

from bridges.address import Address
from bridges.files import read_file
from bridges.mosquitto.handwritten.access_files import access_file_fault
from bridges.mosquitto.handwritten.listeners import listeners_in, reload_hazard
from bridges.mosquitto.version import V2_0, V2_1
from tests.install.brokers import APP, ON_A, ON_B, PASSWORDS, admits, start
from tests.support.rig import eventually
from tests.support.secure import password_line

BOTH, ONLY_2_1 = ("2.0", "2.1"), ("2.1",)


async def survives_a_reload(broker):
    """It has to accept a connection after the reload, which it does in the same thread."""
    before = broker.log.read_text(errors="replace").count("Reloading config")
    broker.process.send_signal(signal.SIGHUP)
    await admits(broker.address, "app", "secret")  # an idle 2.1 sleeps on a signal that came just before its wait
    await eventually(lambda: broker.log.read_text(errors="replace").count("Reloading config") > before, "the reload")
    return await admits(broker.address, "app", "secret")


DEFAULT, INCLUDE, EACH = (
    "port {a}\nbind_address 127.0.0.1\n",
    "include_dir {home}/conf.d\n",
    "per_listener_settings 1\n",
)
OPEN, CLOSED = "allow_anonymous true\n", "allow_anonymous false\n"
CONFIGS = {
    "a comment": (BOTH, ON_A + PASSWORDS + "allow_anonymous true # only on localhost\n", {}),
    "a digit, and Windows": (BOTH, (ON_A + PASSWORDS + "  allow_anonymous   1 \n").replace("\n", "\r\n"), {}),
    "the last word": (BOTH, ON_A + OPEN + PASSWORDS + INCLUDE, {"site": CLOSED}),
    "a line after the directory": (BOTH, ON_A + PASSWORDS + INCLUDE + OPEN, {"site": CLOSED}),
    "the order of files": (BOTH, ON_A + PASSWORDS + INCLUDE, {"a_": OPEN, "ab": CLOSED, "Az": CLOSED}),
    "case in names": (BOTH, ON_A + PASSWORDS + INCLUDE, {"aa": OPEN, "Ab": CLOSED}),
    "the default listener": (BOTH, "bind_address 127.0.0.2\nport {b} # old\n" + ON_A + OPEN, {}),
    "each its own": (BOTH, "per_listener_settings true # first\n" + ON_A + PASSWORDS + ON_B + OPEN, {}),
    "a file starts with no listener": (("2.0",), EACH + ON_A + PASSWORDS + INCLUDE, {"site": OPEN}),
    "`port` after a listener": (ONLY_2_1, EACH + ON_B + PASSWORDS + DEFAULT + OPEN, {}),
    "`port` keeps the listener": (("2.0",), EACH + CLOSED + ON_B + PASSWORDS + DEFAULT + OPEN, {}),
    "one listener's exception": (ONLY_2_1, PASSWORDS + ON_A + "listener_allow_anonymous false\n" + ON_B + OPEN, {}),
    "a plugin for the passwords": (
        ONLY_2_1,
        "plugin_load users {lib}/mosquitto_password_file.so\nplugin_opt_password_file {home}/passwords\n"
        + (ON_A + "plugin_use users\n" + ON_B + "listener_allow_anonymous true\n"),
        {},
    ),
}


@pytest.mark.parametrize(("name", "version"), [(name, one) for name, case in CONFIGS.items() for one in case[0]])
async def test_each_listener_admits_whom_we_say(rig, name, version):
    _, main, included = CONFIGS[name]
    broker, config, _ = await start(rig, version, main, **included)
    listeners = listeners_in(config.directives, V2_1 if version == "2.1" else V2_0)
    assert len(listeners) == broker.log.read_text().count("listen socket on port")
    for listener in listeners:
        address, admission = Address(listener.bound_to, listener.port), listener.admission
        anybody = admission.allows_anonymous and not admission.password_files
        seen = [await admits(address, *login) for login in ((), ("app", "secret"), ("app", "wrong"))]
        assert seen == [admission.allows_anonymous, anybody or bool(admission.password_files), anybody]
        assert not admission.plugins


@pytest.mark.parametrize(
    ("main", "is_hazard"),
    [
        (DEFAULT + PASSWORDS, False),
        (ON_A + PASSWORDS + "max_connections 100\n", False),
        (DEFAULT + PASSWORDS + "max_connections 100\n", True),
        (DEFAULT + PASSWORDS + "protocol mqtt\n", True),
        (EACH + DEFAULT + PASSWORDS, True),
    ],
)
async def test_we_know_which_configs_2_1_cannot_reload(rig, main, is_hazard):
    broker, config, _ = await start(rig, "2.1", main)
    # The damage to its memory can take a second reload to show.
    is_sound = await survives_a_reload(broker) and await survives_a_reload(broker)
    is_sound &= "Error" not in broker.log.read_text(errors="replace")
    assert (bool(reload_hazard(config.directives)), is_sound) == (is_hazard, not is_hazard)


@pytest.mark.parametrize(
    ("file", "line", "is_bad"),
    [
        ("passwords", "# old:secret\n\nno colon\r\n" + password_line(" with space", "x").replace("\n", " \r\n"), False),
        ("passwords", "new:hunter2", True),
        ("passwords", "new:", True),
        ("passwords", APP, True),
        ("passwords", password_line("new", "x")[:-9], True),
        ("acl", "# x\r\n \t\r\n  topic  read a b/+ \r\npattern %u/#\ntopic é\tx\nuser a b", False),
        ("acl", "  # indented", True),
        ("acl", "topic read a/# # all of a", True),
        ("acl", "topic raed a", True),
        ("acl", "topic\tread a", True),
        ("acl", "pattern read a+/%c", True),
        ("acl", "user ", True),
    ],
)
async def test_we_know_which_access_files_end_2_1_at_a_reload(rig, file, line, is_bad):
    broker, config, _ = await start(rig, "2.1", ON_A + PASSWORDS + "acl_file {home}/acl\n")
    before = (path := broker.home / file).read_text()
    path.write_text(before + line)
    fault = access_file_fault(config, read_file) or ""
    assert (fault.startswith(f"{path}:{before.count(chr(10)) + 1}: "), "hunter2" in fault) == (is_bad, False)
    assert await survives_a_reload(broker) != is_bad
