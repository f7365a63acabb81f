"""Debian hosts as containers that boot systemd, each with a broker as an operator would have it."""

import asyncio
import contextlib
import re
import secrets
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from bridges.access import Access, Endpoint
from bridges.address import Address
from tests.support.containers import TOP, docker

OWN_CONFIG = """\
listener 1883
password_file /etc/mosquitto/passwords
acl_file /etc/mosquitto/acl
"""
# Debian's 2.1 has its own config, with no pid file, and its own unit. It runs on the libraries that came with it.
TO_2_1 = """\
printf '#!/bin/sh\\nexec /opt/mosquitto-2.1/bin/mosquitto "$@"\\n' >/usr/sbin/mosquitto
cp /opt/mosquitto-2.1/root/etc/mosquitto/mosquitto.conf /etc/mosquitto/
cp /opt/mosquitto-2.1/root/usr/lib/systemd/system/mosquitto.service /lib/systemd/system/
"""
PREPARE = f"""\
systemctl is-system-running --wait || true
systemctl stop mosquitto
printf '[global]\\nno-index = true\\nfind-links = /wheels\\n' >/etc/pip.conf
cd /etc/mosquitto
printf '{OWN_CONFIG}' >conf.d/site.conf
printf '# Our applications.\\nuser app\\ntopic readwrite #\\n' >acl
mosquitto_passwd -c -b passwords app secret
chown mosquitto acl passwords
chmod 600 acl passwords
"""


class Login(Endpoint):
    @property
    def port(self):
        return self.address.host  # which sets one broker's numbered messages apart from another's


class Host:
    def __init__(self, name, container, address):
        self.name, self.container, self.ip = name, container, address
        self.process = None  # so that a rig takes it for a broker
        self.address = Login(Address(address, 1883), Access("app", "secret"))

    def command(self, script):
        return [
            "docker",
            "exec",
            "--interactive",
            "--workdir=/root",
            self.container,
            "bash",
            "-ec",
            f"exec 2>&1\n{script}",
        ]

    def sh(self, script, answer="", status=0):
        result = subprocess.run(self.command(script), input=answer, capture_output=True, text=True, timeout=300)
        assert result.returncode == status, f"{self.name}: {script}\n{result.stdout}"
        return result.stdout

    async def run(self, script, answer="", status=0):
        return await asyncio.to_thread(self.sh, script, answer, status)

    def receive(self, directory, name):
        """Into /root, with the files that its links lead to."""
        archive = subprocess.check_output(["tar", "-ch", "-C", directory, name])
        subprocess.run(self.command("tar -x"), input=archive, check=True)

    def footprint(self):
        """All that `setup` and `join` could have changed."""
        places = "/etc/mosquitto /etc/systemd/system /etc/bridgewright /var/lib/bridgewright* /etc/apparmor.d"
        files = f"find {places} -printf '%p %m %u %g\\n' -type f -exec md5sum {{}} ';' 2>/dev/null | sort"
        return self.sh(f"{files}; cut -d: -f1 /etc/passwd").splitlines()

    def processes(self):
        listed = self.sh("for p in /proc/[0-9]*; do tr '\\0' ' ' <$p/cmdline && echo; done 2>/dev/null; true")
        return [line for line in listed.splitlines() if re.search("bridgewright|relay.conf", line)]

    def pid_of(self, unit):
        return int(self.sh(f"systemctl show --value --property=MainPID {unit}"))


def _gather_wheels(directory, python_version):
    def pip(*arguments):
        subprocess.run([sys.executable, "-m", "pip", "--quiet", *map(str, arguments)], check=True)

    pip("wheel", "--no-deps", "--wheel-dir", directory / "dist", TOP, TOP / "agent")
    options = "--only-binary=:all:", f"--python-version={python_version}", f"--dest={directory / 'wheels'}"
    pip("download", *options, *directory.glob("dist/*.whl"))


@contextlib.contextmanager
def debian_hosts(directory, versions):
    """By name. Each has the wheels in /root/dist, and their libraries where pip finds them."""
    tag, subnet = f"bridgewright-test-{secrets.token_hex(4)}", f"10.214.{secrets.randbelow(250)}"
    hosts = {name: Host(name, f"{tag}-{name}", f"{subnet}.{number}") for number, name in enumerate(versions, 11)}
    debians_python = subprocess.getoutput("apt-cache show --no-all-versions python3")

    def boot(host):
        docker(
            *("run", "--detach", f"--name={host.container}", f"--hostname={host.name}", f"--network={tag}"),
            *(f"--ip={host.ip}", f"--network-alias={host.name}.example.net", "--cgroupns=private"),
            # On one host root may see another user's sockets, as on a real machine. On the others it may not.
            *("--cap-add=SYS_ADMIN", *(["--cap-add=SYS_PTRACE"] if host.name == "sin" else [])),
            *("--tmpfs=/run", "--tmpfs=/opt:exec,mode=755", "--env=PYTHONUNBUFFERED=1"),
            *(f"--volume={directory}/dist:/root/dist:ro", f"--volume={directory}/wheels:/wheels:ro"),
            *(f"--volume={TOP}/.tools/2.1:/opt/mosquitto-2.1:ro", tag),
        )
        booted = "until [ -S /run/systemd/private ]; do sleep 0.1; done\n"
        host.sh(booted + PREPARE + (TO_2_1 if versions[host.name] == "2.1" else ""))
        host.sh("systemctl daemon-reload; systemctl start mosquitto")

    try:
        with ThreadPoolExecutor() as pool:
            wheels = pool.submit(_gather_wheels, directory, re.search(r"^Version: (3\.\d+)", debians_python, re.M)[1])
            subprocess.run([TOP / "scripts/build-debian-host", tag], check=True)
            wheels.result()
            docker("network", "create", "--internal", f"--subnet={subnet}.0/24", tag)
            list(pool.map(boot, hosts.values()))
        yield hosts
    finally:
        for command in (
            ["rm", "--force", *(host.container for host in hosts.values())],
            ["network", "rm", tag],
            ["rmi", tag],
        ):
            subprocess.run(["docker", *command], capture_output=True)
