"""`run`: the control loop, for ever."""

import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial

from bridges.files import write_atomically
from orchestrator.api.web import Backend, serving
from orchestrator.commands.joining import Joining
from orchestrator.commands.opening import first_contact, opened
from orchestrator.commands.requests import Request, carry_out
from orchestrator.diagnosis.questions import Question, answer
from orchestrator.diagnosis.reading import follow_traffic, status_of
from orchestrator.fleet.model import Fleet
from orchestrator.fleet.whereabouts import LISTENING_FILE
from orchestrator.runtime.daemon import Daemon
from orchestrator.runtime.system import System
from orchestrator.waiting import in_background
from orchestrator.words import count

log = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def running(fleet: Fleet, reread: Callable[[Daemon], Awaitable[None]] | None = None) -> AsyncIterator[Daemon]:
    """Runs the daemon, with its HTTP listener, for as long as the block does. Hosts can join if it can `reread`."""
    async with opened(fleet) as daemon:
        if reread and isinstance(system := daemon.registry.environment, System):
            system.gateway.on_join = Joining(daemon, partial(reread, daemon)).serve
        async with _listening(daemon), keeping_in_step(daemon):
            log.info(
                "Watching %s; the status page is at http://%s/.", count(len(fleet.brokers), "broker"), fleet.listen
            )
            yield daemon


@contextlib.asynccontextmanager
async def keeping_in_step(daemon: Daemon) -> AsyncIterator[None]:
    daemon.act()
    await first_contact(daemon)
    await daemon.plans.latency.measure()
    daemon.plans.automatic = True
    daemon.wake()
    async with in_background(daemon.plans.latency.run(), daemon.heartbeats.run(), daemon.link_causes.run()):
        yield


@contextlib.asynccontextmanager
async def _listening(daemon: Daemon) -> AsyncIterator[None]:
    """The token and the address are left in `state_dir`, where the other commands find them."""
    actions = {
        "/ask": lambda body: answer(daemon, Question.model_validate_json(body)),
        "/order": lambda body: carry_out(daemon, Request.model_validate_json(body)),
    }
    status = partial(status_of, daemon)
    backend = Backend(status, lambda: daemon.fleet, lambda: daemon.stuck, daemon.report.registry, actions)
    record = daemon.store.directory / LISTENING_FILE
    try:
        async with serving(backend) as token, in_background(follow_traffic(daemon)):
            daemon.store.leave_token(token)
            with contextlib.suppress(OSError):  # a full disk must not keep the daemon from starting
                write_atomically(record, str(daemon.fleet.listen), durable=False)
            yield
    finally:
        with contextlib.suppress(OSError):
            record.unlink()
