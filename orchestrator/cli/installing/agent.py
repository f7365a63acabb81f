"""`bridgewright agent`. It loads nothing of the planner."""

import asyncio
import logging
import os
import re
import ssl
from pathlib import Path

from bridges.address import Address
from bridges.agent.runtime import Agent
from bridges.connection import BROKER_NAME
from bridges.drivers.local.driver import LocalPaths
from orchestrator.cli.signals import until_stopped
from orchestrator.errors import BadInputError
from orchestrator.words import quoted

log = logging.getLogger(__name__)


def run_agent(*, name: str, daemon: str, broker: str, token_file: Path, ca: Path | None, paths: LocalPaths) -> None:
    if not re.fullmatch(BROKER_NAME, name):
        raise BadInputError(f"--name: {quoted(name)} will not do; give the broker's name in the fleet file")
    if paths.include_dir and not os.path.isdir(paths.include_dir):  # noqa: PTH112 (never raises)
        raise BadInputError(f"--include-dir: {paths.include_dir} is not a directory that this user can reach")
    try:
        token = token_file.read_text("utf-8-sig").strip()
        context = ssl.create_default_context(cafile=ca)
    except (ssl.SSLError, UnicodeError):
        raise BadInputError("--token-file must hold text, and --ca a certificate in PEM form") from None
    except OSError as error:
        raise BadInputError(f"{error.filename or ca} cannot be read: {error.strerror}") from None
    if not re.fullmatch(r"[!-~]+", token):
        raise BadInputError(f"--token-file: {token_file} must hold one line of ASCII without spaces")
    agent = Agent(name, _address("--broker", broker, 1883), paths)
    address = _address("--daemon", daemon, 9470)
    asyncio.run(until_stopped(agent.run(address, token, context)))
    log.info("Stopped. The broker and its relays keep forwarding.")


def _address(option: str, text: str, port: int) -> Address:
    try:
        return Address.parse(text, port)
    except ValueError as error:
        raise BadInputError(f"{option}: {quoted(text)} will not do; {error}") from None
