"""How large an instance each algorithm takes, in about 2 GB or a few minutes."""

from orchestrator.solver.instance import Instance, InstanceError

MAX_NODES = {"grmaw": 25_000, "gm": 25_000, "trmaw": 25_000, "pdmaw": 12_000, "pdrdmaw": 12_000, "exact": 100}


def require_fit(instance: Instance, algorithm: str) -> None:
    if instance.size > (most := MAX_NODES.get(algorithm, instance.size)):
        other = "grmaw" if instance.size <= MAX_NODES["pdmaw"] else "dcmaw"
        raise InstanceError(f"{algorithm} takes at most {most:,} nodes, and here are {instance.size:,}; use {other}")
