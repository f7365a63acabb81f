"""The simulation is only worth its time if it catches faults. Each test plants one, and looks for a seed that fails."""

import asyncio

import pytest

from bridges.drivers.host import driver as host_driver
from bridges.mosquitto.generated import config, fencing
from orchestrator.control import verdict
from orchestrator.control.connections import adoption, loops, preconditions
from orchestrator.control.connections.changes import under_way
from orchestrator.control.evidence import unaccounted
from orchestrator.control.handover import contents, steps
from orchestrator.control.hosts import switching
from orchestrator.control.plugin import flushing
from orchestrator.control.state.attempts import Attempts
from orchestrator.control.state.handover import State
from orchestrator.control.state.ledger import Entry, Phase
from orchestrator.fleet.model import Share
from orchestrator.observe.broker.claims import Claims
from orchestrator.planning.network import Network
from orchestrator.runtime.act.retained import copying
from orchestrator.runtime.registry import BrokerRegistry
from tests.simulation import test_hosts, test_routed
from tests.simulation.model.driver import ModelHost
from tests.simulation.model.plugin import Plugin
from tests.simulation.model.plugin_time import FleetTime
from tests.simulation.scenario import SeedError, simulate

_SEEDS_TRIED = 300


def start_before_stop(patch):
    record = steps.record

    def swapped(now):
        flushed = [handover for handover in under_way(now) if now.attempts.state_of(handover) is State.FLUSHED]
        return record(now).moved([new for handover in flushed for new in handover.new], Phase.LIVE)

    patch.setattr(steps, "record", swapped)
    # The check before each start would catch it, and so has to go as well.
    patch.setattr(loops, "find_loops", lambda *_: {})


def skip_the_flush(patch):
    patch.setattr(contents, "in_rounds", lambda markers: ())


def trust_the_ledger(patch):
    patch.setattr(adoption, "adopt", lambda now: now.ledger)
    patch.setattr(unaccounted, "_orphan", lambda *_: None)


def overlook_other_daemons(patch):
    patch.setattr(Claims, "_note", lambda *_: None)
    patch.setattr(ModelHost, "lock", lambda _: False)


def reload_whatever_is_queued(patch):
    patch.setattr(preconditions, "_reload_would_drop_a_queue", lambda *_: None)


def repair_while_paused(patch):
    objections = preconditions._objections
    patch.setattr(preconditions, "_objections", lambda *a: (e for e in objections(*a) if e != preconditions.PAUSED))


def say_done_by_the_ledger(patch):
    patch.setattr(verdict, "not_working", lambda now: [])
    patch.setattr(Attempts, "changing_since", lambda self: None)


def give_any_credentials(patch):
    patch.setattr(BrokerRegistry, "_access", lambda self, host, broker: self.fleet.credentials[broker].access)
    patch.setattr(adoption, "Entry", lambda connection, phase, adopted=False: Entry(connection, phase))
    patch.setattr(switching, "_is_worth_starting", lambda *_: True)


def reload_unchecked(patch):
    patch.setattr(ModelHost, "is_missing", lambda *_: False)
    patch.setattr(ModelHost, "read", lambda self, path: self.host.files.get(str(path), ""))


def strand_no_queue(patch):
    patch.setattr(contents, "is_worth_stranding", lambda *_: False)


def forget_what_a_failed_link_holds(patch):
    patch.setattr(flushing, "_follows_the_plan", lambda hop, _, __, now: now.observed.is_routed_around(hop[0]))


def send_from_the_broker_itself(patch):
    patch.setattr(Network, "sending_mode", lambda self, owner: self.modes[owner])


def keep_relays_queues_in_memory(patch):
    relay_file = host_driver.relay_file
    patch.setattr(host_driver, "relay_file", lambda *a: relay_file(*a).replace("persistence true", "persistence false"))


def overlook_data_centers(patch):
    set_up = Network.__init__

    def each_its_own(self, fleet, view):
        brokers = {name: broker.model_copy(update={"datacenter": name}) for name, broker in fleet.brokers.items()}
        set_up(self, fleet.model_copy(update={"brokers": brokers}), view)

    patch.setattr(Network, "__init__", each_its_own)


def forget_stamps(patch):
    on_arrival = Plugin.on_arrival
    patch.setattr(Plugin, "on_arrival", lambda self, *arguments: self.seen.clear() or on_arrival(self, *arguments))


def release_without_a_flush(patch):
    patch.setattr(flushing, "flushing_rounds", lambda *_: [])


def pass_bare_messages_unchanged(patch):
    patch.setattr(config, "BARE", '""')
    patch.setattr(fencing, "BARE", '""')


def copy_no_retained_values(patch):
    patch.setattr(copying, "_copy", lambda *_: asyncio.sleep(0))


def keep_no_common_time(patch):
    patch.setattr(FleetTime, "on_announcement", lambda *_: None)


def overlook_residency(patch):
    patch.setattr(Share, "allows", lambda *_: True)


# The search begins at a seed that is known to fail, which only saves time.
@pytest.mark.parametrize(
    ("plant", "invariant", "first_seed"),
    [
        (start_before_stop, "no loop", 0),
        (skip_the_flush, "no loss", 87),
        (trust_the_ledger, "no loop", 129),
        (overlook_other_daemons, "one daemon", 15),
        (repair_while_paused, "pause", 124),
        (say_done_by_the_ledger, "say only what was seen", 28),
        (give_any_credentials, "credentials", 53),
        (reload_unchecked, "no crash", 14),
        (strand_no_queue, "no loss", 4),
        (send_from_the_broker_itself, "no loss", 148),
        (keep_relays_queues_in_memory, "no loss", 13),
        (overlook_data_centers, "local", 0),
        (forget_stamps, "once", 75),
        (release_without_a_flush, "no loss", 410),
        (pass_bare_messages_unchanged, "no loop", 376),
        (keep_no_common_time, "retained", 186),
        (overlook_residency, "residency", 115),
    ],
)
def test_a_planted_fault_is_caught(plant, invariant, first_seed):
    def fails(seed):
        try:
            simulate(seed)
        except SeedError as error:
            return str(error.__cause__).startswith(f"{invariant}:")
        return False

    with pytest.MonkeyPatch.context() as patch:
        plant(patch)
        seed = next(filter(fails, range(first_seed, first_seed + _SEEDS_TRIED)), None)
    assert seed is not None
    print(f"{plant.__name__} is caught by seed {seed}")
    simulate(seed)


@pytest.mark.parametrize(
    ("plant", "situation"),
    [
        (
            forget_what_a_failed_link_holds,
            test_routed.test_the_routes_behind_a_failed_link_stay_for_its_queue_though_the_plan_has_left_them,
        ),
        (
            reload_whatever_is_queued,
            test_hosts.test_bridges_that_an_earlier_release_has_sending_from_a_broker_are_replaced_without_loss,
        ),
        (copy_no_retained_values, test_routed.test_a_link_that_returns_brings_the_deletion_that_its_queue_lost),
    ],
)
def test_a_planted_fault_that_seeds_seldom_meet_is_caught_by_a_staged_situation(plant, situation, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(AssertionError):
        situation()
