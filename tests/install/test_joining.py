"""The daemon's side of `join`, with real brokers and agents on loopback."""

import asyncio
import secrets
import signal
import time
from pathlib import Path

import pytest

from bridges.agent.joining import Member, invitation
from orchestrator.errors import BadInputError, OperationError
from orchestrator.fleet.load import load_fleet
from orchestrator.fleet.text import FleetError
from orchestrator.install.enrolment import Enrolment
from tests.support.outside import await_status
from tests.support.rig import eventually
from tests.support.secure import Vault
from tests.support.streams import Streams


class Fleet:
    def __init__(self, rig):
        self.rig, self.vault, self.gateway = rig, Vault(rig.sandbox.directory), rig.sandbox.free_address()
        self.joined = rig.sandbox.directory / "joined"
        self.joined.mkdir()
        self.settings = {"agents": self.vault.agents(self.gateway) | {"joined": "joined"}, "share": ["x/#"]}
        self.hosts = {}

    async def start(self, entries=(), **settings):
        self.rig.entries = dict(entries)
        self.daemon = self.rig.spawn_daemon(**self.settings, **settings)
        await await_status(self.rig.sandbox.listen, lambda status: True)

    def invitation(self, seconds=600):
        return invitation((self.vault.directory / "daemon.key").read_text(), int(time.time()) + seconds)

    def host(self, name, address="example.invalid:1883", **member):
        return Enrolment(
            daemon=self.gateway,
            certificate=Path(self.vault.ca).read_text(),
            member=Member(name=name, address=str(address), has_accounts=False, **{"datacenter": name} | member),
            agent_token=secrets.token_hex(32),
            config=Path(),
            unit="",
            edited=(),
        )

    async def ask(self, host, step, invited="", private_network=True):
        return await asyncio.to_thread(host.request, step, invited, private_network=private_network)

    async def join(self, name, address=None, **member):
        broker = self.rig.brokers[name]
        self.hosts[name] = host = self.host(name, address or broker.address, **member)
        self.vault.put(f"{name}.token", host.agent_token)
        await self.ask(host, "join", self.invitation())
        self.rig.spawn(*self.vault.agent_command(broker, self.gateway))
        assert (await self.ask(host, "confirm")).is_served


@pytest.fixture
def fleet(rig):
    return Fleet(rig)


async def test_only_a_fresh_invitation_admits_a_host_and_none_takes_anothers_place(fleet):
    await fleet.start({"late": {"subscribes": ["x/1"]}})
    first, second = fleet.host("a"), fleet.host("a", "other.invalid:1883")
    for invited, said in [("", "give a token"), (fleet.invitation(-1), "has expired"), ("1.é", "not from this daemon")]:
        with pytest.raises(BadInputError, match=said):
            await fleet.ask(first, "join", invited)
    assert not list(fleet.joined.iterdir())
    await fleet.ask(first, "join", fleet.invitation())
    with pytest.raises(BadInputError, match="another broker named a"):
        await fleet.ask(second, "join", fleet.invitation())
    with pytest.raises(BadInputError, match="is the address of a"):
        await fleet.ask(fleet.host("b"), "join", fleet.invitation())
    moved = first.model_copy(update={"member": first.member.model_copy(update={"datacenter": "elsewhere"})})
    with pytest.raises(BadInputError, match="give a token"):
        await fleet.ask(moved, "join")
    await fleet.ask(second, "leave")
    loaded = load_fleet(fleet.rig.sandbox.fleet_file, to_apply=True)
    assert ({name: broker.datacenter for name, broker in loaded.brokers.items()}, loaded.awaited) == (
        {"a": "a"},
        ("late",),
    )
    assert "an entry for late, which has not joined" in (await fleet.rig.get("/status.json"))[1]

    (fleet.joined / "a/broker.json").write_text("{")
    with pytest.raises(FleetError, match=r"broker\.json: is damaged"):
        load_fleet(fleet.rig.sandbox.fleet_file)


async def test_no_link_between_data_centers_goes_without_tls_unless_the_network_is_private(fleet):
    await fleet.start()
    ca = Path(fleet.vault.ca).read_text()

    async def join(host, step="join", private_network=False):
        return await fleet.ask(host, step, fleet.invitation(), private_network)

    def with_tls(host):
        return host.model_copy(update={"member": host.member.model_copy(update={"ca": ca})})

    a, near, far = (fleet.host(name, f"{name}.invalid:1883", datacenter=place) for name, place in ("ax", "bx", "cy"))
    await join(a)
    await join(near)
    for host, said in [
        (far, "c listens without TLS, and a is in another data center.*--tls-port 8883` here"),
        (with_tls(far), "a listens without TLS, and c is in another.*first on the host of a"),
        (fleet.host("d", inbound=False), "a listens without TLS, and d is in another"),
    ]:
        for step in ("ask", "join"):
            with pytest.raises(BadInputError, match=said):
                await join(host, step)
    assert sorted(path.name for path in fleet.joined.iterdir()) == ["a", "b"]

    # What has been agreed to stays, and does not keep the fleet from moving to TLS one broker at a time.
    await join(far, private_network=True)
    assert (await join(far, "ask")).recorded == far.member
    for host in (far, a, near):
        await join(with_tls(host))
    await join(fleet.host("d", inbound=False))
    with pytest.raises(BadInputError, match="a listens without TLS"):
        await join(a)


async def test_a_host_whose_agent_never_came_can_leave(fleet):
    await fleet.start()
    await fleet.ask(host := fleet.host("a"), "join", fleet.invitation())
    await fleet.ask(host, "leave")
    assert not list(fleet.joined.iterdir())


async def test_a_host_that_would_make_the_fleet_file_wrong_is_told_why_and_not_recorded(fleet):
    await fleet.start(latency={"a": {"b": 5}})
    await fleet.ask(fleet.host("a"), "join", fleet.invitation())
    with pytest.raises(OperationError, match=r"no round trip for \(a, c\)"):
        await fleet.ask(fleet.host("c", "c.invalid:1883"), "join", fleet.invitation())
    assert [path.name for path in fleet.joined.iterdir()] == ["a"]


async def test_a_forwarding_broker_leaves_without_loss_although_the_daemon_is_killed_meanwhile(fleet, rig):
    await rig.add("a b c")
    latency = {"a": {"b": 1, "c": 50}, "b": {"c": 1}}
    await fleet.start({"b": {"subscribes": ["x/1"]}}, latency=latency)
    subscribers = [await rig.subscribe(name, "x/1") for name in "ac"]
    for name in "abc":
        await fleet.join(name)
    await await_status(rig.sandbox.listen, lambda status: status["state"] == "converged" and len(status["links"]) >= 2)
    async with Streams(rig, "a c", "x/1", rate=20) as streams:
        (rig.sandbox.directory / "state/paused").touch()
        await await_status(rig.sandbox.listen, lambda status: status["state"] == "paused")
        leaving = asyncio.create_task(fleet.ask(fleet.hosts["b"], "leave"))
        await eventually(lambda: not (fleet.joined / "b/broker.json").exists())
        fleet.daemon.send_signal(signal.SIGKILL)
        with pytest.raises(OperationError, match="cannot be reached"):
            await leaving
        await asyncio.to_thread(fleet.daemon.wait)
        (rig.sandbox.directory / "state/paused").unlink()
        await fleet.start(latency=latency)
        await fleet.ask(fleet.hosts["b"], "leave")
    await streams.assert_none_lost(*subscribers, most_copies=4)
    assert sorted(path.name for path in fleet.joined.iterdir()) == ["a", "c"]
    await await_status(rig.sandbox.listen, lambda status: status["state"] == "converged")
    assert not await rig.sessions("b")
    await rig.assert_once("a c", "x/1")


async def test_of_two_brokers_with_one_private_address_one_leaves_and_is_not_taken_for_the_other(fleet, rig):
    await rig.add("hub a b")
    await fleet.start()
    await fleet.join("hub")
    subscribers = {name: await rig.subscribe(name, "x/1") for name in "ab"}
    for name in "ab":
        await fleet.join(name, "localhost:1883", inbound=False)
    await await_status(rig.sandbox.listen, lambda status: status["state"] == "converged" and len(status["links"]) == 2)
    await fleet.ask(fleet.hosts["a"], "leave")
    assert not await rig.sessions("a")
    await rig.assert_once("hub", "x/1", to=[subscribers["b"]])
