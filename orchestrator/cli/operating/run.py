"""`bridgewright run`."""

import asyncio
import gc
import logging
import signal
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.asking import in_brief, request
from orchestrator.cli.catalog import examples
from orchestrator.cli.options import FleetFile
from orchestrator.cli.signals import until_stopped
from orchestrator.commands import preview
from orchestrator.commands.run import running
from orchestrator.errors import BadInputError, OperationError
from orchestrator.fleet.load import load_fleet
from orchestrator.fleet.model import Fleet
from orchestrator.fleet.text import FleetError
from orchestrator.fleet.whereabouts import whereabouts
from orchestrator.runtime.daemon import Daemon
from orchestrator.words import listing

log = logging.getLogger(__name__)


@examples("fleet.yaml", "fleet.yaml --dry-run")
def run(
    path: FleetFile,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Watch and report, and change nothing.")] = False,
) -> None:
    """Keep the bridges in step with the subscriptions. SIGHUP rereads FLEET, and SIGTERM stops it."""
    gc.freeze()  # or each full collection would go through all that has been imported, while the loop waits
    gc.set_threshold(20_000)  # a pass over a large fleet makes that many objects, and nearly all end with it
    asyncio.run(until_stopped(_serve(path, dry_run)))
    log.info("Stopped. The brokers keep forwarding.")


async def _serve(path: Path, dry: bool) -> None:
    hung_up = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hung_up.set)
    load = partial(load_fleet, path, to_contact=True, to_apply=not dry)
    first, turn = load(), asyncio.Lock()
    if dry and first.agents and await asyncio.to_thread(request, whereabouts(path), "/status.json"):
        raise OperationError(
            "A running daemon has the agents, so a dry run would not see their brokers. `bridgewright plan` asks it."
        )

    async def reread(daemon: Daemon) -> None:
        async with turn:  # so that an older reading never replaces a newer one
            try:
                daemon.reconfigure(_with_what_is_fixed(await asyncio.to_thread(load), first))
            except FleetError as error:
                daemon.refused_fleet = in_brief(error)
                raise
        await daemon.next_pass()

    async with preview.dry_run(first) if dry else running(first, reread) as daemon:
        while await hung_up.wait():
            hung_up.clear()
            try:
                await reread(daemon)
                log.info("The fleet file was reread.")
            except BadInputError as error:
                log.error("The fleet file was reread and is bad, so the old one stays in force.\n%s", error)
                daemon.progress.count_failure("reread")


def _with_what_is_fixed(fresh: Fleet, first: Fleet) -> Fleet:
    fixed = {"listen": first.listen, "state_dir": first.state_dir}
    changed = [key for key, value in fixed.items() if getattr(fresh, key) != value]
    if (fresh.agents and fresh.agents.listen) != (first.agents and first.agents.listen):
        changed.append("agents.listen")
    if changed:
        log.warning("A change of %s takes effect only when the daemon restarts.", listing(changed))
    return fresh.model_copy(update=fixed)
