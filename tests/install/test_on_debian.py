"""The manual's own commands, on Debian hosts with real systemd and a real journal."""

import asyncio
import base64
import contextlib
import json
import os
import re
import shutil
import subprocess

import pytest

from bridges.mqtt.client import connect
from bridges.plugin.build import compile_plugin
from orchestrator.waiting import all_of
from tests.install.debian import debian_hosts
from tests.support.containers import TOP
from tests.support.durable import Durable
from tests.support.needs import lacking
from tests.support.rig import PATIENCE, eventually
from tests.support.streams import Streams

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]
VERSIONS = {"fra": "2.1", "iad": "2.0", "sin": "2.1"}
BRIDGE = "connection to-{0}\naddress {0}.example.net\nremote_username app\nremote_password secret\ntopic {1} 1\n"
SETUP = "bridgewright setup --yes --address fra.example.net --share 'x/#'"
LOGIN = "mosquitto_pub -u app -P secret -t x -n"


def section(page, heading):
    """Each command in it, as its host, its text, and the output that the page shows."""
    text = (TOP / "docs" / page).read_text().partition(f"## {heading}\n")[2].partition("\n## ")[0]
    steps = re.findall(r"^root@(\w+):~# (.*)\n((?:(?!root@|```).*\n)*)", text, re.MULTILINE)
    assert steps
    return steps


def assert_shows(shown, output):
    """Three dots stand for anything."""
    output = re.sub(r"10\.214\.\d+\.", "10.0.0.", re.sub(r"join \S+/\S+/\S+", "join TOKEN", output))
    pattern = ".*".join(re.escape(part.strip()) for part in shown.split("..."))
    if shown and not re.fullmatch(pattern, output.strip(), re.DOTALL):
        pytest.fail(f"The manual shows:\n{shown}\nbut the output is:\n{output}")


async def follow(hosts, steps, *, on=None, token=""):
    for name, command, shown in steps:
        output = await hosts[on or name].run(command.replace("TOKEN", token), "y\n")
        if on in (None, name):
            assert_shows(shown, output)
    return output


async def wait_for(host, command):
    """Until it succeeds."""
    deadline = f"((SECONDS < {2 * PATIENCE})) || {{ cat /tmp/last; exit 1; }}"
    return await host.run(f"until {command} >/tmp/last 2>&1; do {deadline}; sleep 1; done; cat /tmp/last")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    if os.geteuid() or not shutil.which("mmdebstrap") or subprocess.getstatusoutput("docker info")[0]:
        lacking("hosts with systemd need root, Docker and mmdebstrap")
    with debian_hosts(tmp_path_factory.mktemp("debian"), VERSIONS) as hosts:
        steps = section("adopting.md", "1. Install")
        whole, small = ([step for step in steps if step[0] == name] for name in ("fra", "iad"))
        asyncio.run(all_of([follow(hosts, whole), follow(hosts, small), follow(hosts, small, on="sin")]))
        yield hosts


@pytest.fixture
def hosts(installed, rig):
    """Each test leaves them as it found them."""
    rig.brokers.update(installed)
    before = {name: host.footprint() for name, host in installed.items()}
    yield installed
    for host in installed.values():
        print(host.sh("journalctl --lines=60 --unit 'bridgewright*' || true; tail /var/log/mosquitto/*.log"))
    assert {name: host.footprint() for name, host in installed.items()} == before
    assert not [line for host in installed.values() for line in host.processes()]


async def test_running_brokers_are_adopted_maintained_and_let_go(hosts, rig):
    fra, iad, sin = hosts.values()
    for host, bridge in ((fra, BRIDGE.format("iad", "telemetry/# out")), (iad, BRIDGE.format("sin", "alerts/# both"))):
        await host.run(f"cat >/etc/mosquitto/conf.d/bridge.conf; systemctl restart mosquitto; {LOGIN}", bridge)
    early = await rig.subscribe("sin", "telemetry/+")
    odd = await rig.subscribe("sin", "telemetry/ a//é (z)/#")
    on_2_0 = Durable(iad.address.address, "on 2.0", login=("app", "secret"))
    await on_2_0.subscribe("telemetry/#")
    await on_2_0.subscribe("alerts/#")
    brokers = {name: host.pid_of("mosquitto") for name, host in hosts.items()}

    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(on_2_0.close)
        async with Streams(rig, "fra", "telemetry/0") as trial:
            await eventually(lambda: trial.is_flowing("fra", on_2_0, 0), "the hand-written bridge")
        token = (await follow(hosts, section("adopting.md", "2. Set up the daemon"))).split()[-1]
        usual, with_a_bridge = section("adopting.md", "3. Join each broker")
        for name in hosts:
            await follow(hosts, [with_a_bridge if name == "fra" else usual], on=name, token=token)
        for option, is_wide in (("", True), ("--keep-window", False), ("", False), ("--no-keep-window", True)):
            await iad.run(f"bridgewright join --private-network --yes {option}")
            assert ("max_inflight_messages 4000" in await iad.run("cat /etc/mosquitto/mosquitto.conf")) == is_wide
        assert {name: host.pid_of("mosquitto") for name, host in hosts.items()} == brokers
        # Nobody has subscribed since. The journal has told of them all, so no broker is simply sent everything.
        status = json.loads(await wait_for(fra, "bridgewright status --format json | grep -v incomplete"))
        assert [broker["table"] for broker in status["brokers"].values()] == ["verified"] * 3

        stop, (_, taking_over, shown), move, reload, start = section("adopting.md", "4. Take over from your bridges")
        await follow(hosts, [stop])
        async with Streams(rig, "fra", "telemetry/1", rate=5) as streams:
            taking = asyncio.create_task(
                fra.run(f"set -o pipefail; timeout 120 {taking_over} 2>&1 | tee /tmp/taking", "y\n")
            )
            await wait_for(fra, "grep 'Messages are queueing' /tmp/taking")
            await follow(hosts, [move, reload])
            await iad.run(f"{move[1]}; systemctl restart mosquitto")
            assert_shows(shown.replace("[y/N] y\n", "[y/N]"), output := await taking)
            assert output.endswith("Done: every new connection was seen to work.\n")
            await follow(hosts, [start])
        await eventually(lambda: all(on_2_0.received[message] for message in streams.sent), "delivery on iad")

        await wait_for(fra, "bridgewright status | grep ^Converged")
        await rig.assert_once("fra", "telemetry/2", "telemetry/ a//é (z)/c", to=[early, odd])
        await follow(hosts, section("adopting.md", "5. Check"))
        assert (rig.clients.disconnected, fra.pid_of("mosquitto"), sin.pid_of("mosquitto")) == (
            0,
            brokers["fra"],
            brokers["sin"],
        )

        for host in (iad, sin):
            assert int(await host.run("du -s --block-size=1 /opt/bridgewright | cut -f1")) <= 40e6
            assert not await host.run("ls /opt/bridgewright/lib/*/site-packages | grep -iE 'numpy|scipy|numba' || true")
            # The manual's figure for an agent's memory, which `pytest -s` shows.
            print(await host.run(f"grep -E 'VmRSS|VmHWM' /proc/{host.pid_of('bridgewright-agent')}/status"))
        for command in ("setup", "join"):
            assert "othing needed changing" in await fra.run(f"bridgewright {command}")

        edit, reload, update = section("maintenance.md", "Change what is shared")
        await follow(hosts, [edit, reload])
        await wait_for(fra, "journalctl --unit bridgewright | grep 'was reread'")
        await follow(hosts, [update])
        await follow(hosts, section("maintenance.md", "Upgrade Mosquitto"))

        saving, *restoring = section("maintenance.md", "Back up")
        await follow(hosts, [saving])
        await fra.run("bridgewright setup --undo --force --yes; test ! -e /var/lib/bridgewright")
        await rig.assert_once("fra", "telemetry/3", to=[early])
        await follow(hosts, restoring)
        await wait_for(fra, "bridgewright status | grep '^Converged: 3 brokers'")

        assert "The fleet still has fra, iad and sin" in await fra.run("bridgewright setup --undo --yes", status=1)
        for name in ("sin", "iad", "fra"):
            await follow(hosts, section("maintenance.md", "Remove a broker"), on=name)
        await follow(hosts, section("maintenance.md", "Uninstall")[:1])
    assert (rig.clients.disconnected, fra.pid_of("mosquitto"), sin.pid_of("mosquitto")) == (
        0,
        brokers["fra"],
        brokers["sin"],
    )


async def test_a_refusal_or_a_broken_config_leaves_the_host_as_it_was(hosts):
    fra, _, sin = hosts.values()
    token = (await fra.run(SETUP)).split()[-1]
    before, broker = sin.footprint(), sin.pid_of("mosquitto")
    daemon, fingerprint, invitation = token.split("/")
    for arguments, answer, status, said in [
        (token, "n\n", 1, "Nothing was changed."),
        (token[:-3], "y\n", 2, "copy the whole of it"),
        (f"{daemon}/{fingerprint[::-1]}/{invitation}", "y\n", 1, "is not the daemon that made this token"),
        (f"{daemon}/{fingerprint}/9{invitation}", "y\n", 2, "The token is not from this daemon"),
        (f"{token} --name ../x", "y\n", 2, "Correct --name"),
        (f"{token} --address sin.example.net:8883", "y\n", 2, "its ports are: 1883"),
    ]:
        assert said in await sin.run(f"bridgewright join {arguments}", answer, status)
    for fault, said in [("echo nonsense >$f", "nonsense"), ("touch $f; chmod 600 $f", "user may not read")]:
        script = f"f=/etc/mosquitto/conf.d/z.conf; {fault}; trap 'rm $f' EXIT; bridgewright join {token} --yes"
        assert said in (await sin.run(script, status=1))
    assert "run it as root" in await sin.run(f"runuser -u mosquitto -- bridgewright join {token}", status=2)
    assert (sin.footprint(), sin.pid_of("mosquitto")) == (before, broker)
    await fra.run("bridgewright setup --undo --yes")


async def test_a_config_is_read_as_the_broker_reads_it(hosts):
    fra, iad, _ = hosts.values()
    join = f"bridgewright join {(await fra.run(SETUP)).split()[-1]} --yes"
    site = "/etc/mosquitto/conf.d/site.conf"
    await iad.run(f"cp {site} /root/site.conf; sed -i 's/^listener .*/port 1883\\nbind_address {iad.ip}/' {site}")
    await iad.run("systemctl restart mosquitto")
    before = iad.footprint()
    for fault, mend, options, status, said in [
        ("chmod 700 conf.d", "chmod 755 conf.d", "", 1, "may not read /etc/mosquitto/conf.d,"),
        ("echo 'allow_anonymous true # for now' >conf.d/z.conf", "rm conf.d/z.conf", "--tls-port 8883", 2, "let in"),
        ("echo 'topic raed x' >>acl", "sed -i /raed/d acl", "--restart", 1, "/etc/mosquitto/acl:4"),
    ]:
        output = await iad.run(f"cd /etc/mosquitto; {fault}; trap '{mend}' EXIT; {join} {options}", status=status)
        assert said in " ".join(output.split())
    assert iad.footprint() == before
    assert f"reach it at {iad.ip}:1883" in await iad.run(join)
    assert f"+ listener 8883 {iad.ip}" in await iad.run(f"{join} --tls-port 8883")
    await iad.run(f"bridgewright join --undo --yes; cat /root/site.conf >{site}; systemctl restart mosquitto")
    await fra.run("bridgewright setup --undo --yes")


async def test_a_step_that_fails_late_takes_all_the_others_back(hosts):
    fra, iad, sin = hosts.values()
    join = f"bridgewright join {(await fra.run(SETUP)).split()[-1]} --yes"
    put_back = "Every file was put back, and the broker runs."
    # This unit does not start with the new listener.
    trap = "/run/systemd/system/mosquitto.service.d"
    refusing = "[Service]\nExecStartPre=/bin/sh -c '! grep 8883 /etc/mosquitto/mosquitto.conf'\n"
    await sin.run(f"mkdir {trap}; cat >{trap}/trap.conf; systemctl daemon-reload", refusing)
    before = sin.footprint()
    assert put_back in await sin.run(f"{join} --tls-port 8883", status=1)
    await sin.run(f"{LOGIN}; rm -r {trap}; systemctl daemon-reload")
    assert sin.footprint() == before

    # Only the daemon's last check finds this rule.
    await iad.run(f"{join} --private-network")
    await sin.run("cp /etc/mosquitto/acl /root/acl; echo 'pattern deny x/#' >>/etc/mosquitto/acl")
    before, broker = sin.footprint(), sin.pid_of("mosquitto")
    assert "in another data center" in " ".join((await sin.run(join, status=2)).split())
    output = await sin.run(f"{join} --private-network", status=1)
    assert ("FAILED ACL" in output, put_back in output) == (True, True), output
    assert (sin.footprint(), sin.pid_of("mosquitto"), sin.processes()) == (before, broker, [])
    assert await fra.run("ls /etc/bridgewright/joined") == "iad\n"
    await sin.run("cat /root/acl >/etc/mosquitto/acl; systemctl reload mosquitto")

    # A member whose change fails is what it was, on its host and at the daemon.
    await iad.run("cp /etc/mosquitto/acl /root/acl; echo 'pattern deny x/#' >>/etc/mosquitto/acl")
    before, record = iad.footprint(), await fra.run("cat /etc/bridgewright/joined/iad/broker.json")
    assert put_back in await iad.run(f"{join} --tls-port 8883", status=1)
    assert (iad.footprint(), await fra.run("cat /etc/bridgewright/joined/iad/broker.json")) == (before, record)
    await iad.run("cat /root/acl >/etc/mosquitto/acl; systemctl reload mosquitto; bridgewright join --yes")
    await iad.run("bridgewright join --undo --yes")
    await fra.run("bridgewright setup --undo --yes")


async def test_the_queue_of_a_hand_written_bridge_that_is_down_is_not_reloaded_away(hosts):
    fra, iad, sin = hosts.values()
    bridge = BRIDGE.format("iad", "cloud/# out") + "restart_timeout 1\n"
    await sin.run(f"cat >/etc/mosquitto/conf.d/bridge.conf; systemctl restart mosquitto; {LOGIN}", bridge)
    cloud = "mosquitto_sub -u app -P secret -c -i cloud -q 1 -t 'cloud/#'"
    await iad.run(f"{cloud} -E")
    join = f"bridgewright join {(await fra.run(SETUP)).split()[-1]}"
    before, broker = sin.footprint(), sin.pid_of("mosquitto")
    assert "drops what is queued for 'to-iad'" in " ".join((await sin.run(f"{join} --yes", status=1)).split())
    await wait_for(sin, f"{{ echo n | {join} --reload; }} 2>&1 | grep 'Make these changes'")

    # The bridge goes down while the operator is being asked.
    answer = "until [ -e /tmp/yes ]; do sleep 0.1; done; echo y"
    script = f"set -o pipefail; {{ {answer}; }} | {join} --reload 2>&1 | tee /tmp/asking"
    asking = asyncio.create_task(sin.run(script, status=1))
    await wait_for(sin, "grep 'Make these changes' /tmp/asking")
    await iad.run("systemctl stop mosquitto")
    await sin.run("seq 100 | mosquitto_pub -u app -P secret -q 1 -t cloud/1 -l; touch /tmp/yes")
    assert (await asking).endswith("Every file was put back, and the broker runs.\n")
    assert "or add --restart" in " ".join((await sin.run(f"{join} --yes --reload", status=1)).split())
    assert (sin.footprint(), sin.pid_of("mosquitto")) == (before, broker)

    assert "RESTART mosquitto.service" in await sin.run(f"{join} --yes --restart")
    assert "may be down now" in " ".join((await sin.run("bridgewright join --undo --yes --reload", status=1)).split())
    await sin.run("bridgewright join --undo --yes --restart")
    await iad.run(f"systemctl start mosquitto; {LOGIN}")
    # Mosquitto 2.1 lets later messages overtake one that came between a bridge's lookup and its dial.
    assert sorted(map(int, (await iad.run(f"{cloud} -C 100 -W {PATIENCE}")).split())) == list(range(1, 101))

    await iad.run("mosquitto_sub -u app -P secret -i cloud -t x -E")
    await sin.run("rm /etc/mosquitto/conf.d/bridge.conf; systemctl restart mosquitto")
    await fra.run("bridgewright setup --undo --yes")


async def test_tls_nat_a_large_table_and_an_undo_without_the_daemon(hosts, rig):
    fra, iad, sin = hosts.values()
    await iad.run(
        "cd /etc/mosquitto; openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=iad -keyout own.key -out own.pem "
        "-addext subjectAltName=DNS:iad.example.net; chown mosquitto own.key; "
        "printf 'listener 8883\\ncertfile %s/own.pem\\nkeyfile %s/own.key\\n' $PWD $PWD >conf.d/tls.conf; "
        "systemctl restart mosquitto"
    )
    # No profile is enforced here, so this shows only that our rules come and go.
    await sin.run("mkdir -p /etc/apparmor.d/local; cd /etc/apparmor.d; touch mosquitto; echo '# ours' >local/mosquitto")
    async with contextlib.AsyncExitStack() as stack:
        # One line of the dump names all of these, and is longer than the journal's longest.
        for number in range(120):
            session = await stack.enter_async_context(connect(iad.address, f"{number} " * 150 + "device"))
            await session.subscribe("x/all", *(f"local/{number}/{leaf}" for leaf in range(10)))
        early = [await rig.subscribe(name, "x/1") for name in ("iad", "sin")]
        token = (await fra.run(SETUP)).split()[-1]
        join = f"bridgewright join {token} --yes"
        assert "Give a name that it holds with --address" in await iad.run(f"{join} --address {iad.ip}", status=2)
        assert "reach it at iad.example.net:8883" in await iad.run(f"{join} --address iad.example.net")
        assert "another broker named iad" in await sin.run(f"{join} --name iad", status=2)
        assert "It only dials out" in await sin.run(f"{join} --no-inbound")
        await sin.run("grep bridgewright-agent/relays /etc/apparmor.d/local/mosquitto")
        assert "RESTART mosquitto.service" in await fra.run(f"{join} --tls-port 8883")
        assert "othing needed changing" in await fra.run("bridgewright join")
        assert "needs Mosquitto 2.1" in await iad.run("bridgewright join --yes --plugin", status=2)
        assert "install gcc and libc6-dev" in await fra.run("bridgewright join --yes --plugin", status=1)
        # These hosts have no compiler, so a script hands over what this machine's has built.
        await fra.run("cat >cc; chmod +x cc; echo >built.so", '#!/bin/bash\ncp /root/built.so "${@: -1}"\n')
        refusal = await fra.run("CC=/root/cc bridgewright join --yes --plugin", status=1)
        assert ("cannot load it" in refusal, "RESTART" in refusal) == (True, False)
        await fra.run("base64 -d >built.so", base64.b64encode(compile_plugin()).decode())
        for said in ("it is loaded, but stamps nothing until it is on iad and sin", "othing needed changing"):
            assert said in await fra.run("CC=/root/cc bridgewright join --yes --plugin")
        assert "give a token" in await sin.run("bridgewright join --yes --datacenter fra", status=2)
        await wait_for(fra, "bridgewright status | grep -E '^Converged: 3 brokers, [23] links'")
        assert (await fra.run("bridgewright status")).count(" verified ") == 3
        await rig.assert_once("fra iad sin", "x/1", to=early)

    await fra.run("bridgewright setup --undo --force --yes")
    assert "add --force" in await sin.run("bridgewright join --undo --yes", status=1)
    await all_of(host.run("bridgewright join --undo --force --yes") for host in hosts.values())
    assert await sin.run("cat /etc/apparmor.d/local/mosquitto; rm -r /etc/apparmor.d") == "# ours\n"
    await iad.run("cd /etc/mosquitto; rm own.* conf.d/tls.conf; systemctl restart mosquitto")


async def test_the_deployment_by_hand_works_as_it_is_written(installed, rig):
    """It comes last, for it has no undo."""
    page = (TOP / "docs/deployment.md").read_text()
    credentials, joining, checking = re.findall(r"^```sh\n(.*?)^```", page, re.DOTALL | re.MULTILINE)[:3]
    fra = installed["fra"]
    for host in installed.values():
        await asyncio.to_thread(host.receive, TOP, "deploy")
    await fra.run(credentials)
    secrets = await fra.run("tar -c -C /etc/bridgewright secrets | base64")
    for name, host in installed.items():
        await host.run("base64 -d | tar -x; rm /etc/mosquitto/conf.d/site.conf", secrets)
        await host.run(f"name={name}\n{joining}")
    await wait_for(fra, "bridgewright status | grep -c verified | grep 3")
    await fra.run(checking)
