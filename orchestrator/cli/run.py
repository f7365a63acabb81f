"""`bridgewright run`."""

import asyncio
import logging
import signal
from pathlib import Path

from orchestrator.daemon.service import running
from orchestrator.fleet.load import load_fleet

log = logging.getLogger(__name__)


def stop_requests(*more: signal.Signals) -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT, *more):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


async def run_daemon(path: Path) -> None:
    stop = stop_requests()
    async with running(load_fleet(path, to_apply=True)):
        await stop.wait()
    log.info("Stopped. The brokers keep forwarding.")
