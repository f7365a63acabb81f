"""From a broker's entry in the fleet file to the way in which it is reached."""

from functools import partial
from pathlib import Path

from bridges.access import Endpoint
from bridges.agent.gateway import Gateway
from bridges.drivers import AccessTo, Driver
from bridges.drivers.agent import AgentDriver
from bridges.drivers.local import LocalDriver, LocalPaths
from orchestrator.fleet.model import Broker


def reach(
    name: str, broker: Broker, access_to: AccessTo, gateway: Gateway, state_dir: Path
) -> tuple[Endpoint, Driver | None]:
    endpoint, apply = Endpoint(broker.address, access_to(name)), broker.apply
    if apply is None:
        return endpoint, None
    if apply.driver == "agent":
        return endpoint._replace(dial=partial(gateway.dial, name)), AgentDriver(name, gateway, access_to, apply.mode)
    if apply.driver == "docker":
        from bridges.drivers.docker import DockerDriver, Selector

        selector = Selector(apply.container, apply.project, apply.service)
        return endpoint, DockerDriver(
            name, broker.address_for(broker), access_to, selector, apply.include_dir, apply.mode
        )
    given = apply.include_dir, apply.pid_file, apply.stdout, apply.mosquitto, apply.restart_command
    return endpoint, LocalDriver(
        name, broker.address, access_to, LocalPaths(state_dir / "relays" / name, *given), apply.mode
    )
