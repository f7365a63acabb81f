"""Whether the plugin can route."""

from collections import Counter

from orchestrator.control.plugin.routes import routes_in
from orchestrator.control.state.situation import Situation
from orchestrator.fleet.model import Fleet
from orchestrator.observe.snapshot import Observed


def is_routed(fleet: Fleet, situation: Situation) -> bool:
    """Whether the plugin is to route. While that cannot be told of a broker, the fleet stays as it is."""
    observed = situation.observed
    if (everywhere := _is_everywhere(observed)) is False or why_not_routed(fleet, observed):
        return False
    away = {name for name, broker in observed.brokers.items() if not broker.connected} - observed.outages.forgotten
    return bool(routes_in(situation).links or (everywhere and not away))


def why_not_routed(fleet: Fleet, observed: Observed) -> str | None:
    """Though every broker has the plugin. It is a clause that follows "because"."""
    owners = Counter(
        peer for _, peer in {(bridge.owner, peer) for bridge in observed.unmanaged for peer in bridge.peers}
    )
    certified = any(credentials.bridges and credentials.bridges.cert for credentials in fleet.credentials.values())
    causes = {
        "`plugin.routing` is off": not fleet.plugin.routing,
        "`guards.retained` is off, and new routes would then bring no retained values": not fleet.guards.retained,
        "`delivery.qos` is 2, at which no duplicate can be dropped": fleet.delivery.qos == 2,
        "the bridges have a client certificate of their own, by which it cannot tell them": certified,
        "hand-written bridges, which carry no stamps, join two of the brokers": any(
            peer in observed.brokers or number > 1 for peer, number in owners.items()
        ),
    }
    return next((cause for cause, holds in causes.items() if holds), None)


def _is_everywhere(observed: Observed) -> bool | None:
    """A broker without the plugin would show stamps to its clients. None while that is not known of some broker."""
    brokers = [broker for name, broker in observed.brokers.items() if name not in observed.outages.forgotten]
    lacking = [broker for broker in brokers if broker.plugin is None or broker.plugin_refuses_us]
    if any(broker.connected for broker in lacking):
        return False
    return None if lacking else True
