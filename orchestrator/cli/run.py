"""`bridgewright run`."""

import asyncio
import logging
import signal
from functools import partial
from pathlib import Path

from orchestrator.cli.signals import until_stopped
from orchestrator.commands import preview
from orchestrator.commands.run import running
from orchestrator.errors import BadInputError
from orchestrator.fleet.load import load_fleet
from orchestrator.words import listing

log = logging.getLogger(__name__)


async def run_daemon(path: Path, *, dry_run: bool) -> None:
    reread = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reread.set)
    await until_stopped(_serve(path, reread, dry_run))
    log.info("Stopped. The brokers keep forwarding.")


async def _serve(path: Path, reread: asyncio.Event, dry: bool) -> None:
    load = partial(load_fleet, path, to_contact=True, to_apply=not dry)
    fleet = load()
    async with (preview.dry_run if dry else running)(fleet) as daemon:
        while await reread.wait():
            reread.clear()
            try:
                fresh = await asyncio.to_thread(load)
            except BadInputError as error:
                log.error("The fleet file was reread and is bad, so the old one stays in force.\n%s", error)
                daemon.progress.counters.failures.labels("", "reread").inc()
                continue
            fixed = {"listen": fleet.listen, "state_dir": fleet.state_dir}
            changed = [key for key, value in fixed.items() if getattr(fresh, key) != value]
            if (fresh.agents and fresh.agents.listen) != (fleet.agents and fleet.agents.listen):
                changed.append("agents.listen")
            if changed:
                log.warning("A change of %s takes effect only when the daemon restarts.", listing(changed))
            log.info("The fleet file was reread.")
            daemon.reconfigure(fresh.model_copy(update=fixed))
