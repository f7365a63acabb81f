"""`bridgewright setup`."""

import asyncio
import shlex
from collections.abc import Sequence

from orchestrator.cli.asking import request
from orchestrator.cli.consent import show_and_ask
from orchestrator.errors import OperationError
from orchestrator.fleet.load import load_fleet
from orchestrator.install import daemon_host
from orchestrator.install.changes import make_all
from orchestrator.install.systemd import require_root_and_systemd
from orchestrator.waiting import until

_START_SECONDS = 120  # Python's first start on a small machine compiles a great deal


def set_up(address: str | None, share: Sequence[str], *, minutes: int, yes: bool) -> None:
    require_root_and_systemd("setup")
    if changes := daemon_host.changes(address, share):
        show_and_ask(changes, yes=yes)
        make_all(changes)
    fleet = load_fleet(daemon_host.FLEET_FILE)
    if not asyncio.run(until(lambda: request(fleet, "/status.json"), _START_SECONDS, 0.2)):
        raise OperationError(f"The daemon does not answer; see `journalctl -u {daemon_host.UNIT}`.")
    print("The daemon runs." if changes else "The daemon runs, and nothing needed changing.")
    print(f"Within {minutes} minutes, run this as root on each broker's host:\n")
    print(f"  bridgewright join {shlex.quote(str(daemon_host.new_token(minutes)))}")


def undo_setup(*, force: bool, yes: bool) -> None:
    require_root_and_systemd("setup")
    if changes := daemon_host.undoing(force=force):
        show_and_ask(changes, yes=yes)
        make_all(changes)
    print("The daemon is gone from this host.")
