"""`bridgewright setup`."""

import asyncio
import shlex
from typing import Annotated

import typer

from orchestrator.cli.asking import request
from orchestrator.cli.catalog import examples
from orchestrator.cli.consent import show_and_ask
from orchestrator.cli.options import Undo, Yes
from orchestrator.errors import OperationError
from orchestrator.fleet.load import load_fleet
from orchestrator.install import daemon_host
from orchestrator.install.changes import make_all
from orchestrator.install.systemd import require_root_and_systemd
from orchestrator.waiting import until

_START_SECONDS = 120  # Python's first start on a small machine compiles a great deal


@examples("--address ops.example.net --share 'telemetry/#' --share 'alerts/#'", "", "--undo")
def setup(
    address: Annotated[
        str | None, typer.Option(metavar="HOST[:PORT]", help="Where the brokers' hosts reach this one. Port: 9470.")
    ] = None,
    share: Annotated[
        list[str] | None, typer.Option(metavar="FILTER", help="What may leave a broker; give it once for each filter.")
    ] = None,
    minutes: Annotated[int, typer.Option(metavar="N", min=1, max=1440, help="For which the token is good.")] = 30,
    undo: Undo = False,
    force: Annotated[bool, typer.Option("--force", help="Undo, although the fleet still has brokers.")] = False,
    yes: Yes = False,
) -> None:
    """Make this the daemon's host, and print a token for `join`. Shows each change, and asks."""
    require_root_and_systemd("setup")
    if changes := daemon_host.undoing(force=force) if undo else daemon_host.changes(address, share or []):
        show_and_ask(changes, yes=yes)
        make_all(changes)
    if undo:
        print("The daemon is gone from this host.")
        return
    fleet = load_fleet(daemon_host.FLEET_FILE)
    if not asyncio.run(until(lambda: request(fleet, "/status.json"), _START_SECONDS, 0.2)):
        raise OperationError(f"The daemon does not answer; see `journalctl -u {daemon_host.UNIT}`.")
    print("The daemon runs." if changes else "The daemon runs, and nothing needed changing.")
    print(f"Within {minutes} minutes, run this as root on each broker's host:\n")
    print(f"  bridgewright join {shlex.quote(str(daemon_host.new_token(minutes)))}")
