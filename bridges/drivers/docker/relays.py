"""The relays of a broker in Docker. Each is a container of its own, from the broker's image."""

import math
import re
import time
from collections.abc import Collection
from datetime import datetime
from pathlib import Path

from docker.models.containers import Container

from bridges.connection import Connection, Protocol
from bridges.drivers import DriverError
from bridges.drivers.docker.container_process import IMAGE_UID, IMAGE_USER
from bridges.drivers.docker.containers import copy_file, put_files, read_tree, run
from bridges.drivers.docker.selector import Selector, engine, is_alive
from bridges.drivers.host import RELAY_FILE_NAME, RELAY_QUEUE_NAME, RELAY_SAVE_SECONDS, RelayFiles, Relays

RELAY_OF, RELAY_FOR = "bridgewright.relay-of", "bridgewright.connection"
_RELAY_HOME = Path("/tmp")  # in its container
# The argument is the database of a relay, which is process 1. Each save makes a new file.
_SAVE = """
before=$(stat -c %i%y "$1" 2>&1)
for try in $(seq 200); do
    kill -s USR1 1; sleep 0.05; [ "$(stat -c %i%y "$1" 2>&1)" = "$before" ] || exec cat "$1"
done
exit 1
"""


class DockerRelays(Relays):
    def __init__(self, selector: Selector) -> None:
        self._selector = selector
        self._killed: set[str] = set()
        self._restarts: dict[str, int] = {}  # how often Docker has started each relay's container again

    def _containers(self, name: str | None = None) -> list[Container]:
        labels = [f"{RELAY_OF}={self._selector}", *([f"{RELAY_FOR}={name}"] if name else [])]
        return list(engine().containers.list(all=True, filters={"label": labels}, ignore_removed=True))

    def configs(self, name: str | None = None) -> list[str]:
        relays = filter(is_alive, self._containers(name))
        return [text for relay in relays for text in read_tree(relay, _RELAY_HOME / RELAY_FILE_NAME).values()]

    def take_killed(self) -> Collection[str]:
        """Docker starts one again by itself, and then keeps no record of how it ended. It is taken to have crashed."""
        relays, before = self._containers(), self._restarts
        self._restarts = {relay.id: relay.attrs["RestartCount"] for relay in relays}
        again = {
            relay.labels[RELAY_FOR] for relay in relays if self._restarts[relay.id] > before.get(relay.id, math.inf)
        }
        killed, self._killed = self._killed | again, set()
        return killed

    def check(self, protocol: Protocol) -> None:
        self._selector.find()

    def start(self, connection: Connection, files: RelayFiles) -> None:
        """A relay joins the broker's networks rather than its namespace, which a restart of the broker would end."""
        earlier = sorted(self._containers(connection.name), key=lambda relay: relay.attrs["Created"])
        if any(map(is_alive, earlier)):
            return
        broker = self._selector.find()
        first, *others = list(broker.attrs["NetworkSettings"]["Networks"]) or [
            broker.attrs["HostConfig"]["NetworkMode"]
        ]
        relay = engine().containers.create(
            broker.attrs["Image"],
            ["-c", str(_RELAY_HOME / RELAY_FILE_NAME)],
            entrypoint=["mosquitto"],
            labels={RELAY_OF: str(self._selector), RELAY_FOR: connection.name},
            user=str(IMAGE_UID),
            working_dir=str(_RELAY_HOME),
            network_mode=first,
            extra_hosts=broker.attrs["HostConfig"]["ExtraHosts"],
            restart_policy={"Name": "unless-stopped"},
            healthcheck={"test": ["NONE"]},
            cap_drop=["ALL"],
        )
        for network in others:
            engine().api.connect_container_to_network(relay.id, network)
        put_files(relay, _RELAY_HOME, files(_RELAY_HOME, IMAGE_USER), 0o600, IMAGE_UID)
        # The oldest holds the queue until its successor has a whole copy, so it is removed last.
        if earlier:
            copy_file(earlier[0], relay, _RELAY_HOME / RELAY_QUEUE_NAME)
            if earlier[0].attrs["State"]["ExitCode"]:
                self._killed.add(connection.name)
        for predecessor in reversed(earlier):
            predecessor.remove(force=True, v=True)
        relay.rename(re.sub(r"[^\w.-]", "-", connection.name, flags=re.ASCII))
        relay.start()

    def shelve(self, name: str) -> None:
        for relay in self._containers(name):
            relay.stop(timeout=RELAY_SAVE_SECONDS)

    def database(self, name: str) -> tuple[bytes, float]:
        for relay in filter(is_alive, self._containers(name)):
            status, output = run(relay, str(IMAGE_UID), _SAVE, _RELAY_HOME / RELAY_QUEUE_NAME)
            if status == 0:
                return output, time.time() - datetime.fromisoformat(relay.attrs["Created"]).timestamp()
        raise DriverError(f"the relay {name} did not save its database")

    def stop(self, name: str) -> bool:
        relays = self._containers(name)
        for relay in relays:
            relay.remove(force=True, v=True)
        return any(map(is_alive, relays))
