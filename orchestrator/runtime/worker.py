"""Planning off the event loop."""

import asyncio
import logging
import multiprocessing
import os
import signal
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

from orchestrator.errors import OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.planning.amending import Planned, amend
from orchestrator.planning.plan import Plan, make_plan
from orchestrator.planning.trees.overlay import LARGE_FLEET
from orchestrator.planning.view import View

log = logging.getLogger(__name__)
# Brokers times filters. A larger plan would hold the interpreter's lock for long enough to slow the monitors,
# so it gets a process of its own.
IN_THREAD_SIZE, _IN_THREAD_BROKERS = 5_000, 48
_FEW_FILTERS = 200  # each is a channel, which takes its time however few the brokers are


def _filters(fleet: Fleet, view: View) -> int:
    return sum(map(len, view.learned.values())) + sum(len(broker.subscribes) for broker in fleet.brokers.values())


def _fits_a_thread(fleet: Fleet, view: View) -> bool:
    return len(fleet.brokers) <= _IN_THREAD_BROKERS and len(fleet.brokers) * _filters(fleet, view) <= IN_THREAD_SIZE


def is_small(fleet: Fleet, view: View) -> bool:
    """Whether a whole plan holds up no other change."""
    return _fits_a_thread(fleet, view) and _filters(fleet, view) <= _FEW_FILTERS


class Planner:
    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None
        self._last: Planned | None = None

    async def plan(self, fleet: Fleet, view: View) -> Plan:
        # With the plugin, even a small fleet's whole plan would take longer than all the rest of a route change.
        small, in_thread = is_small(fleet, view), _fits_a_thread(fleet, view)
        plan = await asyncio.to_thread(amend, self._last, fleet, view) if view.routed or not small else None
        plan = plan or await (asyncio.to_thread(make_plan, fleet, view) if in_thread else self._in_process(fleet, view))
        self._last = Planned(fleet, view, plan)
        return plan

    async def _in_process(self, fleet: Fleet, view: View) -> Plan:
        if not self._pool and len(fleet.brokers) > LARGE_FLEET:
            log.info("Planning. After an install, compiling the solver makes this take about a minute longer, once.")
        self._pool = self._pool or ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _follow_parent)
        try:
            return await asyncio.get_running_loop().run_in_executor(self._pool, make_plan, fleet, view)
        except BrokenExecutor:
            self.close()
            raise OperationError("the planner's process died; see whether it ran out of memory") from None

    def close(self) -> None:
        if pool := self._pool:
            self._pool = None
            workers = list(pool._processes.values())
            pool.shutdown(wait=False, cancel_futures=True)
            for worker in workers:
                worker.kill()  # it may be in the middle of a long plan


def _follow_parent() -> None:
    """The worker ends when the daemon does, however that happens, and not on a signal meant for the daemon."""
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    threading.Thread(target=wait, daemon=True).start()
