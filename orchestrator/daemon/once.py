"""One rollout, for those who want no daemon."""

import contextlib
import logging
import time
from collections.abc import Awaitable, Callable

from bridges.connection import Connection
from bridges.mqtt import sessions
from bridges.mqtt.protocol import MqttError
from orchestrator.daemon.loop import Daemon
from orchestrator.daemon.preview import preview, require_an_answer
from orchestrator.daemon.service import opened
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.planning.clearance import in_the_way
from orchestrator.planning.plan import Plan
from orchestrator.views.difference import is_empty
from orchestrator.views.summary import Json
from orchestrator.waiting import all_of, is_set_within, until
from orchestrator.words import listing, quoted

log = logging.getLogger(__name__)
_PATIENCE_SECONDS = 20
_TICKS_SECONDS = 35  # three of Mosquitto's default sys_interval


async def apply_once(fleet: Fleet, confirm: Callable[[Plan, Json], Awaitable[bool]], *, take_over: bool) -> bool:
    """Whether anything was changed. With `take_over`, the plan is the one for when hand-written bridges are gone."""
    # Nobody stays to see interest linger, so what a verified table lacks goes now.
    async with opened(fleet.model_copy(update={"linger": 0})) as daemon:
        hosts = daemon.survey.hosts.values()
        require_an_answer(daemon)
        await daemon.survey.first_audit()
        await daemon.look()
        await until(lambda: not any(host.demand.is_lingering and host.audits < 3 for host in hosts), _TICKS_SECONDS)
        if take_over:
            # Those to other services stay, and are still kept clear of.
            daemon.stock.foreign = tuple(
                each for each in daemon.stock.foreign if not fleet.brokers.keys() & set(each.peers)
            )
        plan, change = await preview(daemon, fleet.tidy.margin)
        if is_empty(change) | (not await confirm(plan, change)):
            return False
        if take_over:
            await _queue_until_bridges_are_gone(daemon, plan)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not await daemon.carry_out_plan():
            if time.monotonic() > deadline or daemon.state.paused:
                cause = listing(daemon.progress.waiting_for) or daemon.progress.trouble
                raise OperationError(f"The change is not complete: {cause}. Run this again once that is mended.")
            await _next_news(daemon)
        return True


async def _next_news(daemon: Daemon) -> None:
    await is_set_within(daemon.survey.changed, 0.25)
    daemon.survey.changed.clear()


async def _queue_until_bridges_are_gone(daemon: Daemon, plan: Plan) -> None:
    """The ledger is not told of these sessions, so that nothing could start their connections after a crash."""
    hosts, told = daemon.survey.hosts, None
    ends = [(each, end) for each in plan.connections if each.name not in daemon.state.ledger for end in each.ends]

    async def stage(connection: Connection, end: str) -> None:
        async with sessions.staging(connection, end, hosts[end].endpoint) as subscribe:
            await subscribe()

    try:
        await all_of(stage(*each) for each in ends)
        daemon.stock.retake()
        while True:
            await daemon.stock.read_configs(about_to_change=True)
            bridges = in_the_way(daemon.stock.foreign, plan.connections)
            if not bridges and all(hosts[end].connected for _, end in ends):
                return
            if (named := [f"{quoted(each.bridge.name)} ({each.bridge.place})" for each in bridges]) and named != told:
                log.warning(
                    "Messages are queueing. Now remove %s, and reload (2.1) or restart (2.0) each owner.",
                    listing(told := named, 20),
                )
            await _next_news(daemon)
    except BaseException as error:
        with contextlib.suppress(MqttError):
            await all_of(sessions.clear(each.name, hosts[end].endpoint) for each, end in ends)
        if isinstance(error, MqttError):
            raise OperationError(f"The new connections could not be staged: {error}. Nothing was changed.") from None
        raise
