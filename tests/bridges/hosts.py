"""Drivers, connections and relays for the brokers of a rig, with no daemon."""

import subprocess
from dataclasses import replace

import psutil

from bridges.access import Access
from bridges.connection import Connection, Mode, Protocol
from bridges.drivers.local.driver import LocalDriver, LocalPaths
from bridges.drivers.local.processes import user_name
from bridges.mosquitto.generated.config import RELAY_ACL, RELAY_ACL_NAME, relay_file


def driver_for(rig, name, state="state", *, called=None, address=None, access_to=None, mode=None, **paths):
    broker, called = rig.brokers[name], called or name
    usual = LocalPaths(
        rig.sandbox.directory / state / "relays" / called, broker.include_dir, broker.pid_file, None, broker.program
    )
    access_to = access_to or (lambda peer: Access())
    driver = LocalDriver(called, address or broker.address, access_to, replace(usual, **paths), mode)
    rig.at_the_end.push_async_callback(driver.unlock)  # or its lock would meet a later broker on the same port
    return driver


def bridge(rig, owner="a", peer="b", **changes):
    usual = Connection(owner, peer, rig.brokers[peer].address, ("x",), (), Protocol.V5_DURABLE, Mode.RELOAD)
    return replace(usual, **changes)


def relay(rig, owner="a", peer="b", **changes):
    return bridge(rig, owner, peer, protocol=Protocol.V311_DURABLE, mode=Mode.RELAY, **changes)


def relay_pids(rig):
    """Of the relays that were started from the rig's directory."""
    commands = {each.pid: each.info["cmdline"] or [""] for each in psutil.process_iter(["cmdline"])}
    inside = {pid: last for pid, (*_, last) in commands.items() if last.startswith(f"{rig.sandbox.directory}/")}
    return sorted(pid for pid, last in inside.items() if last.endswith("/relay.conf"))


def spawn_old_relay(rig, directory, connection):
    """As the first release starts one: with no config on its standard input."""
    owner = rig.brokers[connection.owner]
    home = rig.sandbox.directory / directory / connection.name.split(":", 2)[2].replace(":", "-")
    home.mkdir(parents=True)
    (home / "relay.conf").write_text(relay_file(connection, owner.address, user_name(), {}))
    (home / RELAY_ACL_NAME).write_text(RELAY_ACL)
    options = {"cwd": home, "stdin": subprocess.DEVNULL, "start_new_session": True}
    return rig.spawn(owner.program, "-c", home / "relay.conf", **options)
