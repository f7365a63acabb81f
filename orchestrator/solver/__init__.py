"""Topic-connected overlays of least weight (MinAvg-WTCO). Nothing here knows of MQTT or does I/O.

Source: Chen, Tock, Jacobsen and Vitenberg, "Weighted Overlay Design for Topic-based Publish/Subscribe Systems
on Geo-Distributed Data Centers", ICDCS 2015.
"""

from collections.abc import Callable

from orchestrator.solver.dcmaw import dcmaw
from orchestrator.solver.grmaw import grmaw
from orchestrator.solver.instance import Edges, Instance, InstanceError
from orchestrator.solver.trmaw import trmaw

__all__ = ["ALGORITHMS", "Edges", "Instance", "InstanceError", "dcmaw", "grmaw", "trmaw"]

ALGORITHMS: dict[str, Callable[[Instance], Edges]] = {"dcmaw": dcmaw, "grmaw": grmaw, "trmaw": trmaw}
