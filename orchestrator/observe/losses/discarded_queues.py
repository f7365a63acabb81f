"""The queues that were thrown away uncounted, by a broker that restarted empty or a relay that was killed.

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
        if broker in connection.ends
        and (broker in connection.sources if connection.routed else connection.leaving(broker))
    )
    if links := sorted({"/".join(connection.link) for connection in sending}):
        what = f"{broker} has restarted without its sessions, and so without what it had queued for {listing(links)}"
        yield Loss("restart", broker, what, _RESTART_REMEDY)


def of_killed_relays(killed: Iterable[Connection]) -> Iterator[Loss]:
    for relay in killed:
        link, remedy = "/".join(relay.link), f"See what ended it on the host of {relay.owner}; SIGTERM loses nothing."
        what = f"The relay of the link {link} was killed, and lost what it had queued in its last few seconds"
        if relay.may_queue:
            yield Loss("relay-killed", link, what, remedy)
