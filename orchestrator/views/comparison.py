"""The comparison with simpler overlays, in a few plain sentences."""

from orchestrator.planning.plan import Plan
from orchestrator.planning.report.traffic import Traffic
from orchestrator.words import count, listing

_ABOUT_THE_SAME = 0.05


def verdict(plan: Plan) -> str:
    if not plan.links:
        return ""
    traffic, hub_name = plan.comparison.traffic, plan.comparison.hub
    ours, hub, mesh = traffic["plan"], traffic["single_hub"], traffic["full_mesh"]
    if all(theirs <= own * (1 + _ABOUT_THE_SAME) for own, theirs in _measures(ours, hub).values()):
        text = f"A single hub on {hub_name} would serve this fleet as well, if every broker can link to it."
        if ours.worst_failure_share < 1 - _ABOUT_THE_SAME:
            text += f" But its failure would cut every delivery, against {ours.worst_failure_share:.0%} here."
        return text
    links = f"{count(plan.figures.links, 'link')} instead of {plan.baselines['full_mesh'].links}"
    more = plan.baselines["tree_per_topic"].links - plan.figures.links
    return (
        f"Against the best single hub, on {hub_name}, this plan has {listing(_differences(ours, hub))}. "
        f"Against a full mesh it has {listing([links, *_differences(ours, mesh)])}."
    ) + (f" A tree per topic would take {count(more, 'more link')}." if more > 0 else "")


def _measures(ours: Traffic, theirs: Traffic) -> dict[str, tuple[float, float]]:
    pairs = {
        "cross-site traffic": (ours.cross_site_copies, theirs.cross_site_copies),
        "delay": (ours.mean_delay_ratio, theirs.mean_delay_ratio),
        "cost": (ours.cost_per_gb, theirs.cost_per_gb),
    }
    return {name: (own, other) for name, (own, other) in pairs.items() if own is not None and other is not None}


def _differences(ours: Traffic, theirs: Traffic) -> list[str]:
    def difference(name: str, own: float, other: float) -> str:
        if abs(own - other) <= 0.005 * other:
            return f"the same {name}"
        if not other:
            return f"more {name}"
        return f"{abs(own / other - 1):.0%} {'less' if own < other else 'more'} {name}"

    return [difference(name, *pair) for name, pair in _measures(ours, theirs).items()]
