"""`teardown`: the control loop with nothing wanted, until nothing of ours is left."""

import contextlib
from functools import partial

from bridges.mqtt.protocol import MqttError
from orchestrator.commands import finishing
from orchestrator.commands.opening import first_contact, refuse_rivals
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.control.state.ledger import MAY_FLOW
from orchestrator.control.state.reasons import Kind
from orchestrator.control.state.situation import Situation
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.fleet.tuning import Failover, Guards
from orchestrator.observe.broker.claims import LAST_DAEMON
from orchestrator.runtime.daemon import Daemon
from orchestrator.waiting import all_of
from orchestrator.words import count, listing

_READING_SECONDS = 30


def sharing_nothing(fleet: Fleet) -> Fleet:
    brokers = {name: broker.model_copy(update={"subscribes": ()}) for name, broker in fleet.brokers.items()}
    settings = {
        "share": (),
        "guards": Guards(retained=False, loops=False),
        "failover": Failover(broker_after=0, link_after=0),
    }
    return fleet.model_copy(update=settings | {"brokers": brokers})


async def teardown(daemon: Daemon) -> int:
    """Returns how many connections there were. Raises unless every broker and host is seen to have none left."""
    await first_contact(daemon)
    await refuse_rivals(daemon)
    daemon.store.mark("paused", on=False)
    daemon.plans.force = True
    await daemon.until(daemon.plans.has_seen_enough, _READING_SECONDS)
    situation = daemon.situation()
    found = len(situation.ledger.having(*MAY_FLOW)) + sum(orphan.may_flow for orphan in orphans_in(situation))
    daemon.plans.automatic = True
    daemon.act()
    if not await finishing.reaches(daemon, partial(_is_clean, daemon)):
        situation = daemon.situation()
        left = len([*situation.ledger, *orphans_in(situation)])
        what = f"{count(left, 'connection')} not wholly removed" if left else "Something of ours may be left"
        away = [
            f"{name} cannot be reached" for name, broker in situation.observed.brokers.items() if not broker.connected
        ]
        cause = daemon.verdict.because if not away else listing([*away, *daemon.verdict.of(Kind.FAILED)])
        raise OperationError(f"{what}, because {cause or 'it did not end in time'}; run this again.")
    with contextlib.suppress(MqttError):
        await all_of(monitor.session.publish(LAST_DAEMON, retain=True) for monitor in daemon.registry.monitors.values())
    daemon.store.erase()
    return found


def _is_clean(daemon: Daemon, situation: Situation) -> bool:
    is_all_seen = all(broker.connected for broker in situation.observed.brokers.values())
    return is_all_seen and daemon.judge(situation).is_settled and not list(situation.ledger)
