"""Runs a command of the product's, and notes in a file each stall of its event loop, in seconds of processor time.

python -m benchmarks.stalls FILE run fleet.yaml
"""

import asyncio
import sys
import time
from pathlib import Path

from orchestrator.cli import main

_TURN_SECONDS = 0.02  # by which a stall can seem longer, while another thread works


class Policy(asyncio.DefaultEventLoopPolicy):
    def __init__(self, record: Path) -> None:
        super().__init__()
        self._record = record

    def new_event_loop(self) -> asyncio.AbstractEventLoop:
        loop = super().new_event_loop()
        loop.call_soon(self._turn, loop, time.process_time())
        return loop

    def _turn(self, loop: asyncio.AbstractEventLoop, before: float) -> None:
        if (seconds := time.process_time() - before) > _TURN_SECONDS:
            with self._record.open("a") as file:
                print(seconds, file=file)
        loop.call_later(_TURN_SECONDS, self._turn, loop, time.process_time())


if __name__ == "__main__":
    asyncio.set_event_loop_policy(Policy(Path(sys.argv.pop(1))))
    main()
