"""Bringing an overlay that has grown one subscription at a time close to a fresh one, with few changes."""

from collections.abc import Sequence

from orchestrator.fleet.model import Fleet
from orchestrator.planning.network import Network
from orchestrator.planning.topics.channels import Channel
from orchestrator.planning.trees.building import Routing, afresh, extend, with_changes
from orchestrator.planning.trees.crossings import Cost, Crossings
from orchestrator.planning.trees.tree import neighbours_of

_ROUNDING = 1e-9
_LEAST_GAIN = 0.98  # moves that end short of the goal must gain this much, so that tidying comes to rest
_WITH_PLUGIN = 0.25  # of the margin


def tidy(fleet: Fleet, channels: Sequence[Channel], present: Routing, margin: float, network: Network) -> Routing:
    """Moves the channels that gain most, until a fresh overlay is no longer better by the margin.

    The fresh one is taken whole only if no move helps and it is lighter by twice the margin, or keeps more bounds.
    With the plugin a move doubles no message. So the margin is narrower, and moves that fall short of it will not do.
    """

    def cost(routing: Routing) -> tuple[float, float]:
        return routing.excess, network.weight_of(routing.links)

    fresh, margin = afresh(fleet, channels, network), margin * (_WITH_PLUGIN if network.routers else 1)
    moved = _moved(fleet, channels, present, fresh, margin, network) if margin > 0 else None
    if moved and not network.routers:
        return moved
    present, lead = moved or present, margin if network.routers else 2 * margin
    # Once more, so that of two equal ways through the new overlay a channel keeps the one that it has.
    if cost(fresh) < (present.excess, cost(present)[1] * (1 - lead) - _ROUNDING):
        kept = [neighbours_of(fresh.links.intersection(tree.edges)) for tree in present.trees]
        return min(extend(fleet, channels, fresh.links, kept, network), fresh, key=cost)
    return present


def _moved(
    fleet: Fleet, channels: Sequence[Channel], present: Routing, fresh: Routing, margin: float, network: Network
) -> Routing | None:
    crossings = Crossings(channels, present.trees, network)
    local = network.weight_of(present.links) - crossings.cost.weight  # which no move changes
    heaviest = network.weight_of(fresh.links) / (1 - margin) + _ROUNDING
    longest = Crossings(channels, fresh.trees, network).cost.length / (1 - margin) + _ROUNDING

    def over_goal(cost: Cost) -> float:
        return max((local + cost.weight) / heaviest, cost.length / longest)

    if (before := over_goal(crossings.cost)) <= 1:
        return None
    crossings.improve(1, lambda cost: over_goal(cost) <= 1)
    # If that leaves it too heavy, length counts for less and less.
    for rate in (0.3, 0.01):
        crossings.improve(rate, lambda cost: local + cost.weight <= heaviest)
    moved = with_changes(fleet, channels, present.trees, crossings, network)
    after = over_goal(Cost(network.weight_of(moved.links) - local, crossings.cost.length))
    return moved if after <= max(1, _LEAST_GAIN * before) and moved.excess <= present.excess else None
