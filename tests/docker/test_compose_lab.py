"""The lab, from its real compose file, with all but Grafana."""

import asyncio
import contextlib
import json
import secrets
import subprocess
import sys
import time
import urllib.parse
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

from bridges.address import Address
from dashboards.build import files
from tests.support.containers import TOP, Compose, docker
from tests.support.outside import status_at
from tests.support.rig import PATIENCE, eventually, http_get

BROKERS = [f"{center}-{number}" for center in ("fra", "iad", "sin") for number in (1, 2, 3)]
CLIENTS = ["fra-clients", "iad-clients", "sin-clients"]
SERVICES = ["bridgewright", "prometheus", *BROKERS, *CLIENTS]
# The daemon may replace working connections once the fleet has been quiet for `tidy.after`, or a link has been back for
# `failover.steady`. Then it is done. The lab's own times are for a person to watch, and would add minutes.
WAIT_SECONDS = 2
QUIET_SECONDS = WAIT_SECONDS + 5


def with_a_compiler(python_image, tag, scratch):
    """The stand-in installs packages from its own /wheels alone."""
    pip = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:"]
    subprocess.check_call([*pip, f"--dest={scratch}", "ziglang"])
    (scratch / "Dockerfile").write_text(f"FROM {python_image}\nCOPY *.whl /wheels/\n")
    docker("build", "--tag", tag, scratch)
    return tag


@pytest.fixture
def lab(images, rig, tmp_path):
    fleet = yaml.safe_load((TOP / "compose/fleet.yaml").read_text())
    fleet["tidy"]["after"] = fleet["failover"]["steady"] = WAIT_SECONDS
    rig.sandbox.fleet_file.write_text(yaml.safe_dump(fleet))
    prometheus, prefix = rig.sandbox.free_address(), 100 + secrets.randbelow(80)
    for index, name in enumerate(BROKERS):
        port = int(f"{prefix}{index // 3 + 3}{index % 3 + 1}")
        rig.brokers[name] = SimpleNamespace(address=Address("127.0.0.1", port), process=None)
    tags = images.stand_ins("mosquitto-2.1", "prometheus", "python")
    tags[-1] = with_a_compiler(tags[-1], images.tag("compiler"), tmp_path)
    compose = Compose(
        TOP / "compose",
        **dict(zip(["MOSQUITTO_IMAGE", "PROMETHEUS_IMAGE", "PYTHON_IMAGE"], tags, strict=True)),
        BRIDGEWRIGHT_IMAGE=images.tag("daemon"),
        PLUGIN_IMAGE=images.tag("plugin"),
        FLEET_FILE=str(rig.sandbox.fleet_file),
        DAEMON_USER=f"10001:{Path('/var/run/docker.sock').stat().st_gid}",
        DAEMON_PORT=str(rig.sandbox.listen.port),
        PROMETHEUS_PORT=str(prometheus.port),
        PORT_PREFIX=str(prefix),
    )
    with compose.up(*SERVICES, logs=["bridgewright"]):
        try:
            yield SimpleNamespace(run=compose.run, compose=compose, prometheus=prometheus)
        finally:  # as `make down` does
            compose("stop", "bridgewright")
            compose.run("./remove-relays")


async def series_of(lab, target):
    expression = target["expr"].replace("$instance", "bridgewright:9469").replace("$__rate_interval", "1m")
    status, text = await http_get(lab.prometheus, "/api/v1/query?" + urllib.parse.urlencode({"query": expression}))
    assert status == 200, text
    return json.loads(text)["data"]["result"]


async def assert_has_its_shape(lab, panel):
    found = {target["refId"]: await series_of(lab, target) for target in panel["targets"]}
    if panel["title"] == "Cost per GB":  # the lab's fleet has no prices
        assert not any(found.values())
        return
    for target in panel["targets"]:
        series = found[target["refId"]]
        assert series, panel["title"]
        assert all(sample["value"][1] != "NaN" for sample in series), panel["title"]
        legend = [part.split("}}")[0] for part in target["legendFormat"].split("{{")[1:]]
        assert (
            len({tuple(sample["metric"][label] for label in legend) for sample in series}) == len(series)
            or target["format"] == "table"
        )
    if panel["type"] == "nodeGraph":
        nodes, edges = ([sample["metric"] for sample in found[name]] for name in "AB")
        assert sorted(node["id"] for node in nodes) == BROKERS
        assert all(node.keys() >= {"title", "subtitle", "mainstat"} and "source" not in node for node in nodes)
        assert all(
            {edge["source"], edge["target"]} <= set(BROKERS) and edge["mainstat"] and edge["color"] for edge in edges
        )
        assert len({edge["id"] for edge in edges}) == len(edges)
    if mappings := panel["fieldConfig"]["defaults"].get("mappings"):
        assert {sample["value"][1] for series in found.values() for sample in series} <= mappings[0]["options"].keys()


async def comes_to_have_its_shape(lab, panel):
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        with contextlib.suppress(AssertionError):
            return await assert_has_its_shape(lab, panel)
        await asyncio.sleep(1)
    return await assert_has_its_shape(lab, panel)


async def await_settled(rig, down=()):
    """Waits until no change is under way or still to come, since a change may deliver a message twice."""
    await rig.await_metric("broker_routed_around", {name: float(name in down) for name in BROKERS}, seconds=120)
    state = "degraded" if down else "converged"  # the subscribers of a broker that is down still want their topics
    deadline, rollouts, since = time.monotonic() + 180, None, time.monotonic()
    while time.monotonic() < since + QUIET_SECONDS:
        latest = await rig.metric("rollouts_total")
        if latest != rollouts or (await status_at(rig.sandbox.listen))["state"] != state:
            rollouts, since = latest, time.monotonic()
        assert time.monotonic() < deadline, f"the fleet does not settle: {await status_at(rig.sandbox.listen)}"
        await asyncio.sleep(0.5)


async def links_between_data_centers(rig):
    links = [link["brokers"] for link in (await status_at(rig.sandbox.listen))["links"] if link["up"]]
    return sorted((one, other) for one, other in links if one[:3] != other[:3])


def relays_on_the_wan(lab, broker):
    project = lab.compose.project
    return docker(
        "ps", "-q", f"--filter=label=bridgewright.relay-of={project}/{broker}", f"--filter=network={project}_wan"
    )


@pytest.mark.timeout(1200)
@pytest.mark.slow
async def test_the_lab_delivers_survives_faults_and_feeds_every_panel(lab, rig):
    async def compose(*arguments):
        await asyncio.to_thread(lab.compose, *arguments)

    async def assert_once_among(names):
        await rig.assert_once(" ".join(names), "proof/1", to=[subscribers[name] for name in names])

    await rig.await_metric("broker_up", dict.fromkeys(BROKERS, 1), seconds=120)
    await rig.await_metric("link_up", lambda links: any(links.values()), seconds=120)
    await rig.await_metric("routed", {"": 1})
    # The lab's clients change the routes at random. Without them the test knows what is due.
    await compose("stop", *CLIENTS)
    await rig.await_metric("broker_filters", dict.fromkeys(BROKERS, 0), seconds=120)
    subscribers = {name: await rig.subscribe(name, "proof/#") for name in BROKERS}
    await rig.await_metric("broker_filters", dict.fromkeys(BROKERS, 1))
    await await_settled(rig)
    await assert_once_among(BROKERS)

    # All of iad depends on this broker, so the other eight get their messages only by a detour.
    (gateway,) = [one for one, other in await links_between_data_centers(rig) if other.startswith("iad")]
    await compose("stop", gateway)
    await await_settled(rig, down=[gateway])
    await assert_once_among([name for name in BROKERS if name != gateway])
    await compose("start", gateway)
    await rig.await_metric("broker_up", dict.fromkeys(BROKERS, 1))
    del rig.clients._publishers[rig.brokers[gateway].address]
    subscribers[gateway] = await rig.subscribe(gateway, "proof/#")
    await await_settled(rig)
    await assert_once_among(BROKERS)

    # No route between fra and iad passes through sin, so nothing excuses a gap among those six.
    crossings = sorted((one[:3], other[:3]) for one, other in await links_between_data_centers(rig))
    assert crossings == [("fra", "iad"), ("fra", "sin")]
    await asyncio.to_thread(lab.run, "./wan", "cut", "sin")
    await rig.await_metric("broker_up", {name: float(name[:3] != "sin") for name in BROKERS})
    assert not [name for name in BROKERS[6:] if relays_on_the_wan(lab, name)]
    await rig.await_metric("topics_disconnected", lambda count: count[""])
    await await_settled(rig, down=BROKERS[6:])
    await assert_once_among(BROKERS[:6])
    held_up = await rig.publish("fra-1", "proof/held up")
    await assert_once_among(BROKERS[6:])
    assert not [name for name in BROKERS[6:] if subscribers[name].received[held_up]]
    await asyncio.to_thread(lab.run, "./wan", "heal", "sin")
    await rig.await_metric("broker_up", dict.fromkeys(BROKERS, 1))
    await rig.await_metric("link_up", lambda links: all(links.values()), seconds=120)
    await await_settled(rig)
    await assert_once_among(BROKERS)
    assert all(subscriber.received[held_up] for subscriber in subscribers.values())
    # Nor has a later fault or heal brought an earlier message again.
    assert {copies for subscriber in subscribers.values() for copies in subscriber.received.values()} == {1}
    assert await rig.metric("loops") == {"": 0}

    await compose("start", *CLIENTS)
    # Some panels need a subscription and a rollout within the last minute, which the lab's clients may not give.
    await rig.subscribe("iad-1", "recent/#")
    for text in files().values():
        for panel in json.loads(text)["panels"]:
            await comes_to_have_its_shape(lab, panel)
    containers = lab.compose.containers()
    await eventually(
        lambda: (
            docker("inspect", "--format={{.State.Health.Status}}", *containers).split() == ["healthy"] * len(SERVICES)
        )
    )
