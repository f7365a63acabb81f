"""What `join` makes of an operator's files."""

import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridges.mosquitto.handwritten.broker_config import BrokerConfig
from bridges.mosquitto.handwritten.listeners import listeners_in
from bridges.mosquitto.version import V2_1
from bridges.plugin.build import CONFIG_NAME
from orchestrator.errors import BadInputError, OperationError
from orchestrator.install import broker_host, edits
from orchestrator.install.changes import Directory, File, Step, make_all_or_none
from orchestrator.install.listeners import choose, discovery_lines, is_local
from orchestrator.install.running_broker import RunningBroker, include_dir_for
from orchestrator.install.systemd import template
from orchestrator.install.window import explanation, widened
from tests.support.needs import lacking

LINES = st.sampled_from(["user a", "  user b c", "topic read #", "# user x", "", "pattern %u/#", "a:$7$x", "\udce9"])
TEXTS = st.builds(
    lambda lines, end: "".join(line + end for line in lines), st.lists(LINES), st.sampled_from(["\n", "\r\n"])
)
OPEN = "allow_anonymous true\n"


def directives(text, **included):
    files = {Path(f"/d/{name}.conf"): each for name, each in included.items()}
    return BrokerConfig(Path("/main.conf"), text, included={Path("/d"): files}).directives


@given(TEXTS)
def test_an_edit_can_be_repeated_changed_and_taken_back(text):
    for edit in (edits.with_block, edits.with_acl_block):
        once = edit(text, ["user ours", r"topic read \1"])
        assert (edit(once, ["user ours", r"topic read \1"]), edit(once, ["other"])) == (once, edit(text, ["other"]))
        assert edits.without_block(once) == text
    once = edits.with_users(text, {"ours": "secret"})
    assert edits.with_users(once + "later:x\n", {"ours": "secret"}) == once + "later:x\n"
    assert edits.without_users(edits.with_users(once, {"ours": "new"}), ["ours"]) == text


def test_our_acl_lines_take_no_rule_from_another_user():
    lines = edits.with_acl_block("topic read public\n# The app.\nuser app\ntopic #", ["user ours"]).splitlines()
    assert [line for line in lines if "Bridgewright" not in line] == [
        *("topic read public", "user ours", "# The app.", "user app", "topic #")
    ]


@pytest.mark.parametrize(
    ("text", "port", "local", "password_file"),
    [
        ("", 1883, True, None),
        (OPEN + "listener 1883 127.0.0.1\nlistener 1884", 1884, False, None),
        ("listener 1883\nlistener 8883\ncertfile c\npassword_file p", 8883, False, "p"),
        ("listener 8883\ncertfile c\nrequire_certificate true\nlistener 1883\npassword_file p", 1883, False, "p"),
        (OPEN + "listener 0 /run/socket\nlistener 9001\nprotocol websockets\nlistener 1883", 1883, False, None),
        (
            "per_listener_settings true\nlistener 1\nlistener 2\npassword_file p\nlistener 3\npassword_file q",
            2,
            False,
            "p",
        ),
        (OPEN + "plugin /usr/lib/mosquitto_persist_sqlite.so\r\nlistener 1883\r\n", 1883, False, None),
        ("include_dir /d", 1883, False, "p"),
        (OPEN + "port 1884 # old\nbind_address 127.0.0.1", 1884, True, None),
        (OPEN + "listener 1883 # all\nrequire_certificate true\naccept_protocol_versions 3, 4,5", 1883, False, None),
        ("listener 1883\nplugin /lib/mosquitto_password_file.so\nplugin_opt_password_file p", 1883, False, "p"),
        ("plugin_load auth /opt/auth.so\nlistener 1\nplugin_use auth\nlistener 2\npassword_file p", 2, False, "p"),
    ],
)
def test_the_listener_for_bridges_is_found(text, port, local, password_file):
    chosen = choose(listeners_in(directives(text, b="listener 8883", a="listener 1883\npassword_file p"), V2_1), None)
    assert (chosen.port, is_local(chosen), next(iter(chosen.admission.password_files), None)) == (
        port,
        local,
        password_file,
    )


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("listener 1883\nplugin /lib/mosquitto_dynamic_security.so", "leaves access to the plugin"),
        ("listener 1883\npassword_file p\nplugin /opt/persistent/auth.so", "the plugin /opt/persistent/auth.so"),
        (OPEN + "listener 1883\nglobal_plugin /lib/sparkplug_auth.so", "leaves access to the plugin"),
        (OPEN + "listener 1883\nlistener_allow_anonymous 0", "allows no anonymous client"),
        (OPEN + "listener 1883\nclientid_prefixes secure-", "`clientid_prefixes`"),
        (OPEN + "listener 1883\naccept_protocol_versions 5", "`accept_protocol_versions`"),
        (OPEN + "listener 1883\nmount_point false", "has `mount_point`"),
        (OPEN + "port 1883\ncertfile c\nuse_identity_as_username 1 # devices", "has `use_identity_as_username`"),
        ("listener 1883", "has no password_file"),
        (OPEN + "listener 1883\nuse_username_as_clientid true", "has `use_username_as_clientid`"),
    ],
)
def test_a_broker_on_which_no_account_can_be_made_is_refused_with_the_cause(text, said):
    with pytest.raises(BadInputError, match=f"{said}.*by hand"):
        choose(listeners_in(directives(text), V2_1), None)


def test_the_operators_own_logging_stays():
    assert discovery_lines(directives(""))[:3] == ["log_dest stderr", "log_dest topic", "log_type error"]
    assert discovery_lines(directives("log_dest syslog\nlog_type all\nsys_interval 5")) == ["log_dest topic"]
    assert "log_type warning" not in discovery_lines(directives("log_type error"))
    with pytest.raises(BadInputError, match="`log_dest none`"):
        discovery_lines(directives("log_dest none # quiet"))


@pytest.mark.parametrize(
    ("own", "window", "queue"),
    [
        ("", 4000, 100_000),
        ("max_inflight_messages 200\nmax_queued_messages 0", 4000, None),
        ("max_queued_messages 3000", 1500, None),
        ("max_queued_messages 30", None, None),
        ("max_inflight_messages 1", None, None),
        ("max_inflight_messages 0", None, None),
    ],
)
def test_a_window_is_widened_as_far_as_the_queue_allows_and_a_second_run_does_the_same(own, window, queue):
    first = BrokerConfig(Path("/main.conf"), own)
    wider = widened(first)
    assert (wider.get("max_inflight_messages"), wider.get("max_queued_messages")) == (window, queue)
    assert ("systemctl restart u" in " ".join(explanation(first, "u", restarts=False))) == bool(window)
    joined = BrokerConfig(first.path, edits.with_block(own, [f"{key} {value}" for key, value in wider.items()]))
    assert (widened(joined), list(explanation(joined, "u", restarts=False))) == (wider, [])


def test_a_file_keeps_its_link_mode_and_bytes_and_is_put_back(tmp_path):
    (target := tmp_path / "target").write_bytes(before := b"caf\xe9\r\nremote_password hidden\r\n")
    target.chmod(0o640)
    (link := tmp_path / "link").symlink_to(target)
    change = File(link, before.decode(errors="surrogateescape") + "user:$7$101$salt$hash\n")
    assert list(change.lines()) == [f"Edit {link}", "    + user:..."]
    changes = [
        change,
        Directory(tmp_path / "new", owner=target.owner()),
        File(tmp_path / "new/file", "x", owner=target.owner()),
    ]
    seen = []

    def interrupt():
        seen.append(target.read_bytes())
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        make_all_or_none([*changes, Step("Wait", interrupt)])
    assert (seen, target.read_bytes()) == ([before + b"user:$7$101$salt$hash\n"], before)
    assert (sorted(tmp_path.iterdir()), link.is_symlink(), target.stat().st_mode & 0o777) == (
        [link, target],
        True,
        0o640,
    )


@pytest.mark.parametrize("can_undo", [True, False])
def test_a_late_failure_takes_back_the_steps_that_have_begun(tmp_path, can_undo):
    owner, record, ours, seen = tmp_path.owner(), tmp_path / "record", tmp_path / "ours", []

    def step(text, *, works=True, **way_back):
        def make():
            seen.append((text, ours.exists()))
            if not works:
                raise OperationError(f"{text} failed")

        return Step(text, make, **way_back)

    changes = [
        Directory(ours, owner=owner, is_ours=True),
        Step("Fill it", (ours / "bridges.conf").touch, afterwards=[step("reload")]),
        step("join", works=False, undo=[step("leave", works=can_undo)]),
        step("start", undo=[step("stop")]),
    ]
    said = "Every file was put back" if can_undo else "Not all could be taken back.*\nleave failed"
    with pytest.raises(OperationError, match=f"join failed\n{said}"):
        make_all_or_none(changes, [File(record, "x", owner=owner)])
    assert seen == [("join", True), ("leave", True), ("reload", False)]
    assert list(tmp_path.iterdir()) == ([] if can_undo else [record])


def test_apparmor_accepts_our_rules(tmp_path):
    if not (parser := shutil.which("apparmor_parser", path="/usr/sbin:/sbin")):
        lacking("apparmor_parser is not installed")
    rules = edits.with_block("", template("apparmor").splitlines())
    (profile := tmp_path / "profile").write_text(f"profile trial {{\n{rules}}}\n")
    assert subprocess.run([parser, "--skip-kernel-load", "--skip-cache", profile]).returncode == 0


@pytest.mark.parametrize("has_plugin", [True, False])
def test_the_undo_removes_what_the_plugin_has_saved_once_the_broker_has_restarted(tmp_path, monkeypatch, has_plugin):
    config = tmp_path / "mosquitto.conf"
    config.write_text(f"persistence_location /elsewhere\ninclude_dir {tmp_path}/conf.d\n")
    include_dir_for(config).mkdir(parents=True)
    (tmp_path / "conf.d/site.conf").write_text(f"persistence_location {tmp_path}/data/\n")
    if has_plugin:
        (include_dir_for(config) / CONFIG_NAME).touch()
    broker = RunningBroker(BrokerConfig(config, ""), "mosquitto", "broker.service", Path("mosquitto"), V2_1, ())
    monkeypatch.setattr(broker_host, "find_broker", lambda _: broker)
    enrolment = SimpleNamespace(config=config, edited=(), unit="broker.service")
    lines = [line for each in broker_host.undoing(enrolment, force=False, how=None) for line in each.lines()]
    expected = [
        "RESTART broker.service, which disconnects its clients",
        *(f"Remove {tmp_path}/data/bridgewright.{each}" for each in ("order", "state")),
    ]
    assert [line for line in lines if line in expected] == (expected if has_plugin else [])
