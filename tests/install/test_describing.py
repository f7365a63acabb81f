"""What `join` makes of a real broker, before it changes anything."""

import asyncio
import os
from dataclasses import replace

import psutil
import pytest

from bridges.address import Address
from bridges.drivers.local.processes import listening_ports, user_name
from bridges.mosquitto import binary
from bridges.mosquitto.handwritten.broker_config import BrokerConfig
from orchestrator.errors import BadInputError, OperationError
from orchestrator.install.changes import make_all
from orchestrator.install.edits import with_block
from orchestrator.install.membership import Options, describe
from orchestrator.install.running_broker import RunningBroker
from tests.install.brokers import ON_A, PASSWORDS, admits, config_of, start

INCLUDE, ACL = "include_dir {home}/conf.d\n", "acl_file {home}/acl\n"


def running(broker):
    ports = frozenset(listening_ports(psutil.Process(broker.process.pid)))
    version = binary.version_of(broker.program)
    return RunningBroker(config_of(broker), user_name(), "broker.service", broker.program, version, (), ports)


async def test_a_default_listener_is_found_where_it_is_bound(rig, version):
    broker, _, words = await start(rig, version, "bind_address 127.0.0.1\nport {a}\n" + PASSWORDS)
    found = describe(Options(name="a"), None, running(broker), "192.0.2.1")
    assert (found.member.inbound, found.member.address) == (False, f"127.0.0.1:{words['a']}")
    assert await admits(found.from_beside, "app", "secret")


async def test_a_listener_on_the_loopback_interface_takes_no_other_host(rig, version):
    broker, _, _ = await start(rig, version, ON_A + "bind_interface lo\n" + PASSWORDS)
    unbound = replace(config_of(broker), text=broker.config.read_text().replace(" 127.0.0.1", ""))
    assert not describe(Options(name="a"), None, replace(running(broker), config=unbound), "192.0.2.1").member.inbound


async def test_a_listener_that_is_only_on_disk_is_not_joined_by(rig):
    broker, _, words = await start(rig, "2.0", ON_A + PASSWORDS)
    broker.config.write_text(broker.config.read_text().replace(f"listener {words['a']}", f"listener {words['b']}"))
    with pytest.raises(BadInputError, match=f"does not answer at 127.0.0.1:{words['b']}"):
        describe(Options(name="a"), None, running(broker), "192.0.2.1")


async def test_an_added_tls_listener_asks_for_a_password_and_is_refused_where_it_would_not(rig, version):
    broker, _, words = await start(rig, version, ON_A + PASSWORDS + INCLUDE)
    options = Options(name="a", address="a.invalid", tls_port=words["b"])
    (site := broker.include_dir / "site.conf").write_text("allow_anonymous true # only on localhost\n")
    with pytest.raises(BadInputError, match="--tls-port needs"):
        describe(options, None, running(broker), "")

    site.write_text("allow_anonymous false # true until May\n")
    found = describe(options, None, running(broker), "")
    (broker.home / "certs").mkdir()
    make_all(replace(file, owner=user_name()) for file in found.listener_files)
    listener, *files = found.listener_lines
    broker.config.write_text(with_block(broker.config.read_text(), [f"{listener} 127.0.0.1", *files]))
    await broker.stop()
    await broker.start()
    logins = [
        await admits(Address("localhost", words["b"]), *login, ca=found.member.ca) for login in ((), ("app", "secret"))
    ]
    assert logins == [False, True]


@pytest.mark.parametrize(
    ("text", "first_line"),
    [
        ("listener 1883\npassword_file p", "listener 8883"),
        ("listener 1883 192.0.2.7\npassword_file p", "listener 8883 192.0.2.7"),
        ("port 1883\nbind_address 192.0.2.7\npassword_file p", "listener 8883 192.0.2.7"),
        ("listener 1883 ::1\nlistener_allow_anonymous true\nlistener 1884\npassword_file p", "listener 8883"),
        ("password_file p", None),
        ("listener 1883\npassword_file p\nallow_anonymous 1", None),
        ("per_listener_settings true # first\nlistener 1883\npassword_file p", None),
        ("listener 1883\npassword_file p\nmount_point tenant/", None),
        ("listener 1883 ::1\nlistener 1884\ncertfile c\nrequire_certificate true\npassword_file p", None),
        (
            "plugin_load acl /lib/mosquitto_acl_file.so\nplugin_opt_acl_file a\n"
            "listener 1883\nplugin_use acl\npassword_file p",
            None,
        ),
    ],
)
def test_an_added_tls_listener_is_no_more_open_than_the_operators(tmp_path, programs, text, first_line):
    program = programs("2.1")
    broker = RunningBroker(BrokerConfig(tmp_path / "m.conf", text), "root", "", program, binary.version_of(program), ())
    options = Options(name="a", tls_port=8883)
    if first_line:
        assert describe(options, None, broker, "192.0.2.1").listener_lines[0] == first_line
    else:
        with pytest.raises(BadInputError, match="--tls-port needs"):
            describe(options, None, broker, "192.0.2.1")


@pytest.mark.parametrize(
    ("file", "line", "said"),
    [
        ("conf.d/site.conf", "nonsense 1", r"nonsense.*conf\.d/site\.conf:1"),
        ("acl", "topic raed x", "acl:3: the word before the filter"),
        ("mosquitto.conf", "listener {b} 127.0.0.1", "a listener on {b} that is not open"),
    ],
)
async def test_a_config_that_would_not_load_is_found_before_anything_is_changed(rig, version, file, line, said):
    broker, _, words = await start(rig, version, ON_A + PASSWORDS + ACL + INCLUDE)
    await asyncio.to_thread(running(broker).check_that_it_can_join)
    with (broker.home / file).open("a") as opened:
        print(line.format(**words), file=opened)
    with pytest.raises(OperationError, match=said.format(**words)):
        await asyncio.to_thread(running(broker).check_that_it_can_join)


async def test_a_directory_that_the_brokers_user_may_not_list_is_found(rig):
    broker, _, _ = await start(rig, "2.0", ON_A + PASSWORDS + INCLUDE, site="# nothing")
    found = replace(running(broker), user=user_name() if os.geteuid() else "nobody")
    for directory in (rig.sandbox.directory, broker.home):
        directory.chmod(0o755)
    broker.include_dir.chmod(0o311)
    try:
        with pytest.raises(OperationError, match=f"may not read {broker.include_dir},"):
            await asyncio.to_thread(found.check_that_it_can_join)
    finally:
        broker.include_dir.chmod(0o755)
