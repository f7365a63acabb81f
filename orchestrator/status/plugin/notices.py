"""What an operator should know about the plugin."""

from collections.abc import Iterator, Mapping

from orchestrator.control.plugin.eligibility import is_routed, why_not_routed
from orchestrator.control.state.situation import Situation
from orchestrator.fleet.model import Fleet
from orchestrator.observe.snapshot import Observed
from orchestrator.planning.notice import Notice
from orchestrator.status.brokers import BrokerReport
from orchestrator.words import listing

_TOLD_FOR_SECONDS = 600
_MOST_SKEW_SECONDS = 5
SHARED_ID_REMEDY = "Give each client an id of its own, or set `plugin: {takeover: false}`."
UNSAVED = "cannot save its routing table, so after a restart it waits for the daemon"
UNSAVED_REMEDY = "Set `persistence_location` to a directory that the broker can write to, and restart it."


def why_plain(fleet: Fleet, situation: Situation) -> str | None:
    """A clause that follows "because". None if the plugin routes, or no broker is known to have it."""
    observed = situation.observed
    brokers = {
        name: broker for name, broker in sorted(observed.brokers.items()) if name not in observed.outages.forgotten
    }
    if is_routed(fleet, situation) or not any(broker.plugin for broker in brokers.values()):
        return None
    if lacking := without_plugin(observed):
        return f"it is not loaded on {listing(lacking)}"
    if refusing := [name for name, broker in brokers.items() if broker.plugin_refuses_us]:
        return f"it takes no routing table from our account on {listing(refusing)}"
    away = listing(name for name, broker in brokers.items() if not broker.connected)
    return why_not_routed(fleet, observed) or f"it is not known to be on {away}, which cannot be reached"


def without_plugin(observed: Observed) -> list[str]:
    return sorted(name for name, broker in observed.brokers.items() if broker.connected and not broker.plugin)


def unsaved_tables(reports: Mapping[str, BrokerReport]) -> Iterator[Notice]:
    if names := [name for name, report in reports.items() if report.is_plugin_unsaved]:
        yield Notice("plugin-unsaved", f"The plugin on {listing(names)} {UNSAVED}.", UNSAVED_REMEDY)


def clock_skew(reports: Mapping[str, BrokerReport]) -> Iterator[Notice]:
    leads = sorted((report.clock_lead, name) for name, report in reports.items() if report.clock_lead is not None)
    if leads and (skew := leads[-1][0] - leads[0][0]) > _MOST_SKEW_SECONDS:
        yield Notice(
            "clock-skew",
            f"The clock of {leads[-1][1]} is {skew:.0f} s ahead of that of {leads[0][1]}. The plugin makes up for such "
            "skew, but not for any that arises during a cut.",
            "Keep the hosts' clocks in step, as with NTP.",
        )


def shared_ids(spared_at: Mapping[str, float], now: float) -> Iterator[Notice]:
    if names := sorted(name for name, moment in spared_at.items() if now < moment + _TOLD_FOR_SECONDS):
        yield Notice(
            "shared-client-id",
            f"A client of {listing(names)} seems to share its id and account with one on another broker. Both stay "
            "connected, but if one dies just after the other has connected, its will is withheld.",
            SHARED_ID_REMEDY,
        )
