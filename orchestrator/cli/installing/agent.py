"""`bridgewright agent`. It loads nothing of the planner."""

import asyncio
import logging
import os
import re
import shlex
import ssl
from pathlib import Path
from typing import Annotated, Any

import typer

from bridges.address import Address
from bridges.agent.runtime import Agent
from bridges.connection import BROKER_NAME
from bridges.drivers.local.driver import LocalPaths
from orchestrator.cli.catalog import examples
from orchestrator.cli.signals import until_stopped
from orchestrator.errors import BadInputError, refusing
from orchestrator.words import quoted

log = logging.getLogger(__name__)


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, envvar=f"BRIDGEWRIGHT_{name}")


@examples("--name fra-1 --daemon daemon.example.net:9470 --token-file agent.token --ca ca.pem")
def agent(
    name: Annotated[str, _option("NAME", "BROKER", "This broker's name in the fleet file.")],
    daemon: Annotated[str, _option("DAEMON", "HOST:PORT", "The daemon's agents.listen.")],
    token_file: Annotated[Path, _option("TOKEN_FILE", "FILE", "Holds this broker's apply.token.")],
    ca: Annotated[Path | None, _option("CA", "FILE", "Signed the daemon's certificate; else the system's.")] = None,
    broker: Annotated[str, _option("BROKER", "HOST:PORT", "The broker, from this host.")] = "localhost:1883",
    include_dir: Annotated[Path, _option("INCLUDE_DIR", "DIR", "Which the broker includes.")] = Path(
        "/etc/mosquitto/bridgewright.d"
    ),
    pid_file: Annotated[Path, _option("PID_FILE", "FILE", "The broker's.")] = Path("/run/mosquitto/mosquitto.pid"),
    config: Annotated[
        Path | None, _option("CONFIG", "FILE", "Find the broker by its `-c FILE`, and not by --pid-file.")
    ] = None,
    stdout: Annotated[
        Path | None, _option("STDOUT", "FILE", "The broker's standard output, if not the journal.")
    ] = None,
    state_dir: Annotated[Path, _option("STATE_DIR", "DIR", "For relays.")] = Path("/var/lib/bridgewright-agent"),
    mosquitto: Annotated[Path | None, _option("MOSQUITTO", "FILE", "The program, if not on PATH.")] = None,
    restart_command: Annotated[str, _option("RESTART_COMMAND", "COMMAND", "For mode: restart.")] = "",
) -> None:
    """Work beside one broker for a daemon on another host. It dials out, and needs no open port."""
    if not re.fullmatch(BROKER_NAME, name):
        raise BadInputError(f"--name: {quoted(name)} will not do; give the broker's name in the fleet file")
    if not os.path.isdir(include_dir := include_dir.absolute()):  # noqa: PTH112 (never raises)
        raise BadInputError(f"--include-dir: {include_dir} is not a directory that this user can reach")
    try:
        token = token_file.read_text("utf-8-sig").strip()
        context = ssl.create_default_context(cafile=ca)
    except (ssl.SSLError, UnicodeError):
        raise BadInputError("--token-file must hold text, and --ca a certificate in PEM form") from None
    except OSError as error:
        raise BadInputError(f"{error.filename or ca} cannot be read: {error.strerror}") from None
    if not re.fullmatch(r"[!-~]+", token):
        raise BadInputError(f"--token-file: {token_file} must hold one line of ASCII without spaces")
    program, command = mosquitto and mosquitto.absolute(), tuple(shlex.split(restart_command))
    paths = LocalPaths(state_dir.absolute() / "relays", include_dir, pid_file, stdout, program, command, config)
    with refusing(f"--broker: {quoted(broker)}"):
        beside = Address.parse(broker, 1883)
    with refusing(f"--daemon: {quoted(daemon)}"):
        gateway = Address.parse(daemon, 9470)
    asyncio.run(until_stopped(Agent(name, beside, paths).run(gateway, token, context)))
    log.info("Stopped. The broker and its relays keep forwarding.")
