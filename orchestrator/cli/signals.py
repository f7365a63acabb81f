"""Ending a long-running command cleanly."""

import asyncio
import signal
from collections.abc import Coroutine
from typing import Any


async def until_stopped(work: Coroutine[Any, Any, None], *more: signal.Signals) -> bool:
    """Runs the work until it ends, or SIGTERM or SIGINT cancels it. Whether it ended by itself."""
    task = asyncio.create_task(work)
    for number in (signal.SIGTERM, signal.SIGINT, *more):
        # A second signal must not cut the cleaning up short.
        asyncio.get_running_loop().add_signal_handler(number, lambda: task.cancelling() or task.cancel())
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()
    return not task.cancelled()
