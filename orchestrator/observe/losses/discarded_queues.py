"""The queues that a broker has thrown away without counting them: by a reload, or by restarting empty.

A broker does not say what one queue held, so each of these may have been empty.
"""

from collections.abc import Iterable, Iterator

from bridges.connection import Connection
from orchestrator.observe.losses.record import Loss
from orchestrator.observe.snapshot import Observed
from orchestrator.words import listing

_RELOAD_REMEDY = "Let relays carry what it sends: remove `mode: reload` from its `apply`, or see `bridgewright doctor`."
_RESTART_REMEDY = "Set `persistence true` in its config, and stop it with SIGTERM."


def discarded_at_reloads(before: Observed, now: Observed, live: Iterable[Connection]) -> Iterator[Loss]:
    """Between two snapshots. Mosquitto 2.1 rebuilds a bridge that is down during a reload, or goes down after one."""
    for connection in live:
        name, link = connection.name, "/".join(connection.link)
        earlier, owner = before.broker(connection.owner), now.broker(connection.owner)
        if connection.queues_on_owner and earlier.connected and owner.bridges.get(name) is False:
            was_down = earlier.bridges.get(name) is False
            if owner.reloads > earlier.reloads if was_down else name in earlier.drops_queue_on_disconnect:
                what = f"Because of a reload, {owner.name} has discarded what it had queued for the link {link}"
                yield Loss("reload", link, what, _RELOAD_REMEDY)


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
