"""Finding a broker's container."""

import contextlib
import re
import socket
from functools import cache
from typing import NamedTuple

import docker
import docker.errors
from docker.models.containers import Container

from bridges.drivers import DriverError


class Selector(NamedTuple):
    """A container's name, or its Compose service. The project is by default that of the daemon's own container."""

    container: str | None = None
    project: str | None = None
    service: str | None = None

    def __str__(self) -> str:
        return self.container or f"{self.project or _own_project()}/{self.service}"

    def find(self) -> Container:
        """The container is looked up each time, because it may have been recreated."""
        name, project, service = self
        project = project or name or _own_project()
        labels = [f"com.docker.compose.{pair}" for pair in (f"project={project}", f"service={service}", "oneoff=False")]
        filters = {"name": f"^/?{re.escape(name)}$"} if name else {"label": labels}
        found = engine().containers.list(all=True, filters=filters, ignore_removed=True)
        running = [container for container in found if is_alive(container)]
        if len(running) > 1:
            raise DriverError(f"{self} has {len(running)} containers; give each its own entry, by `container`")
        if not found:
            raise DriverError(f"there is no container {self}")
        return (running or found)[0]


@cache
def engine() -> docker.DockerClient:
    return docker.from_env(timeout=20, max_pool_size=64)


@cache
def _own_project() -> str:
    with contextlib.suppress(docker.errors.NotFound, KeyError):
        return str(engine().containers.get(socket.gethostname()).labels["com.docker.compose.project"])
    raise DriverError("the daemon is in no Compose project; set apply.project")


def is_alive(container: Container) -> bool:
    return container.status in ("running", "paused", "restarting")
