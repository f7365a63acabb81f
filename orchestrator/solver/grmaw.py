"""GrMAW: the greedy algorithm."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from orchestrator.solver.grmaw_kernel import add_edges
from orchestrator.solver.instance import Edges, Indices, Instance, as_edges

# Up to this many pairs, interpreting the kernel takes less time than loading its compiled form.
INTERPRETED_PAIRS = 50_000
_BLOCK_ROWS = 1024


def grmaw(instance: Instance, connected: Indices | None = None) -> Edges:
    """Adds the edge of least weight per topic that it joins, until every topic is connected.

    Guarantee: at most H(T), about ln T, times the least weight, for T topics.
    Cost: a 16-bit count for each pair of nodes, and one step for each pair of members of each topic.

    Nodes that have the same label in `connected` count as joined already, in every topic.
    """
    interest = instance.interest[:, instance.interest.sum(axis=0) > 1]
    if interest.size == 0:
        return as_edges([])
    group = np.arange(instance.size) if connected is None else np.unique(connected, return_inverse=True)[1]
    pairs = instance.size**2 + int((interest.sum(axis=0) ** 2).sum())
    kernel = add_edges if pairs <= INTERPRETED_PAIRS else compiled_kernel()
    return as_edges(
        kernel(
            np.ascontiguousarray(interest),
            instance.weights,
            instance.site,
            group.astype(np.int64),
            _contributions(interest, group),
        )
    )


def _contributions(interest: NDArray[np.bool_], group: Indices) -> NDArray[np.unsignedinteger[Any]]:
    """For u < v, how many topics the edge (u, v) would join. The lower triangle is never read."""
    size, topics = interest.shape
    counts = np.zeros((size, size), np.uint16 if topics < 2**16 else np.uint32)
    wants = interest.astype(np.float32)
    for start in range(0, size, _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        counts[rows, start:] = (wants[rows] @ wants[start:].T) * (group[rows, None] != group[start:])
    return counts


@cache
def compiled_kernel() -> Callable[..., Edges]:
    """The kernel as machine code, which is kept on disk wherever a directory is writable."""
    import numba

    kernel: Callable[..., Edges]
    try:
        kernel = numba.njit(cache=True, nogil=True)(add_edges)
    except RuntimeError:
        kernel = numba.njit(nogil=True)(add_edges)
    one = np.zeros(1, np.int64)
    kernel(np.ones((1, 1), np.bool_), np.ones((1, 1)), one, one, np.zeros((1, 1), np.uint16))
    return kernel
