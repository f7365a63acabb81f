"""Docker, for the tests that need it. Each removes what it has made."""

import asyncio
import contextlib
import json
import os
import secrets
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

from bridges.address import Address
from bridges.mqtt.client import connect
from bridges.mqtt.protocol import MqttError
from tests.support.needs import lacking
from tests.support.rig import LINES, PATIENCE

TOP = Path(__file__).parents[2]


def docker(*arguments, **options):
    return subprocess.run(["docker", *arguments], capture_output=True, text=True, check=True, **options).stdout.strip()


def unique_name():
    return f"bridgewright-test-{secrets.token_hex(4)}"


def need_docker():
    if not shutil.which("docker") or subprocess.run(["docker", "info"], capture_output=True).returncode:
        lacking("Docker cannot be used here, so the tests on containers are left out")


class Images:
    """The images of one run of the tests. Each is built when it is first needed, and only then."""

    def __init__(self, scratch):
        self._scratch, self._run, self._tags = scratch, secrets.token_hex(4), {}

    def tag(self, kind):
        """For an image that Compose builds. A second build under the same tag comes from Docker's cache."""
        return self._tags.setdefault(kind, f"bridgewright-test-{kind}:{self._run}")

    def stand_ins(self, *kinds):
        """The tags of images that stand in for the official ones."""
        if missing := [kind for kind in kinds if "-" in kind and not (TOP / ".tools" / kind.split("-")[1]).exists()]:
            lacking(f"{missing[0]} has not been fetched; see scripts/fetch-mosquitto")
        with ThreadPoolExecutor() as pool:
            list(pool.map(self._build, [kind for kind in kinds if kind not in self._tags]))
        return list(map(self.tag, kinds))

    def remove(self):
        subprocess.run(["docker", "rmi", "--force", *reversed(self._tags.values())], capture_output=True)
        if "daemon" in self._tags:  # a run that has built no such stage could take one from another run's build
            docker("image", "prune", "--force", "--filter", "label=bridgewright.stage=build")

    def _build(self, kind):
        environment = os.environ | {"APT_STATE": str(self._scratch)}
        subprocess.check_call([TOP / "scripts/build-stand-in", kind, self.tag(kind)], env=environment)


class Compose:
    """A project of its own, from the compose file in a directory. `variables` are those that the file reads."""

    def __init__(self, directory, **variables):
        candidates = [program for program in (["docker", "compose"], ["docker-compose"]) if shutil.which(program[0])]
        self._programs = [
            candidate
            for candidate in candidates
            if not subprocess.run([*candidate, "version"], capture_output=True).returncode
        ]
        if not self._programs:
            lacking("neither `docker compose` nor docker-compose is here")
        self._directory, self.project = directory, unique_name()
        self._environment = os.environ | variables | {"COMPOSE_PROJECT_NAME": self.project}

    def __call__(self, *arguments):
        return self.run(*self._programs[0], *arguments)

    def run(self, *command):
        result = subprocess.run(
            command, cwd=self._directory, env=self._environment, capture_output=True, text=True, timeout=600
        )
        assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
        return result.stdout

    def containers(self, *services):
        """The ids of the running ones."""
        labels = [f"project={self.project}", *(f"service={service}" for service in services)]
        return docker("ps", "--quiet", *(f"--filter=label=com.docker.compose.{label}" for label in labels)).split()

    @contextlib.contextmanager
    def up(self, *services, logs):
        """`logs` are the services whose last lines a failed test shows."""
        try:
            for program in self._programs:
                self.run(*program, "config", "--quiet")
            self("up", "--detach", "--build", *services)
            yield self
        finally:
            print(self("logs", "--tail=100", *logs))
            self("down", "--volumes", "--rmi=local", "--timeout=3")
        for kind in (["ps", "--all"], ["network", "ls"], ["volume", "ls"]):
            assert not docker(*kind, "--quiet", "--filter", f"label=com.docker.compose.project={self.project}")


class Engine:
    """Containers of one image, on a network of their own."""

    def __init__(self, image, rig):
        self.image, self.network, self._rig = image, unique_name(), rig

    def __enter__(self):
        self._since = time.time()
        docker("network", "create", self.network)
        return self

    def __exit__(self, *_):
        if made := self.containers():
            docker("rm", "--force", "--volumes", *made)
        docker("network", "rm", self.network)

    def containers(self):
        """With the relays, which are of the same image."""
        return docker("ps", "--all", "--quiet", "--filter", f"ancestor={self.image}").split()

    def events(self):
        """Each action so far, with the name of its container."""
        options = f"--since={self._since}", "--until=0s", "--format={{json .}}", f"--filter=image={self.image}"
        events = map(json.loads, docker("events", *options).splitlines())
        return [(event["Actor"]["Attributes"]["name"], event["Action"]) for event in events]

    def name(self, broker):
        return f"{self.network}-{broker}"

    async def start(self, broker, *options, command=(), lines=()):
        """A broker that includes /mosquitto/log, labelled as Compose would. A second start has the same port."""
        rig, name = self._rig, self.name(broker)
        if broker not in rig.brokers:
            rig.brokers[broker] = SimpleNamespace(address=Address(*rig.sandbox.free_address()), process=None)
        own = "listener 1883", "allow_anonymous true", "persistence_location /mosquitto/data/"
        config = rig.sandbox.directory / f"{broker}.conf"
        config.write_text("\n".join([*own, *(lines or LINES), "include_dir /mosquitto/log\n"]))
        labels = f"project={self.network}", f"service={broker}", "oneoff=False"
        options = (
            *(f"--label=com.docker.compose.{label}" for label in labels),
            *(f"--name={name}", f"--network={self.network}", f"--network-alias={broker}"),
            f"--volume={config}:/mosquitto/config/mosquitto.conf:ro",
            f"--publish=127.0.0.1:{rig.brokers[broker].address.port}:1883",
            *options,
        )
        await asyncio.to_thread(docker, "run", "--detach", *options, self.image, *command)
        await answering(rig.brokers[broker].address)

    def enter(self, broker, **apply):
        """Puts it in the rig's fleet file. Without `service`, its container is named."""
        selector = {"project": self.network} if "service" in apply else {"container": self.name(broker)}
        self._rig.entries[broker] = {
            "datacenter": broker,
            "address": str(self._rig.brokers[broker].address),
            "addresses": {"datacenter": broker, "remote": broker},
            "apply": {"driver": "docker", "include_dir": "/mosquitto/log"} | selector | apply,
        }


async def answering(address):
    """Docker's proxy accepts a connection before the broker does."""
    async with asyncio.timeout(PATIENCE):
        while True:
            with contextlib.suppress(MqttError):
                async with connect(address, unique_name()):
                    return
            await asyncio.sleep(0.1)
