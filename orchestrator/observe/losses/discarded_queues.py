"""The queues that a broker has thrown away without counting them, by restarting empty.

A broker does not say what one queue held, so each of these may have been empty.
"""

from collections.abc import Iterable, Iterator

from bridges.connection import Connection
from orchestrator.observe.losses.record import Loss
from orchestrator.words import listing

_RESTART_REMEDY = "Set `persistence true` in its config, and stop it with SIGTERM."


def discarded_at_restart(broker: str, live: Iterable[Connection]) -> Iterator[Loss]:
    """For a broker that has come back without what it had stored."""
    sending = (
        connection
        for connection in live
        if broker in connection.ends and (connection.routed or connection.leaving(broker))
    )
    if links := sorted({"/".join(connection.link) for connection in sending}):
        what = f"{broker} has restarted without its sessions, and so without what it had queued for {listing(links)}"
        yield Loss("restart", broker, what, _RESTART_REMEDY)
