"""How bridges are taken out of a broker: by reloads, by a restart, or not at all."""

from collections.abc import Sequence

from bridges.connection import Connection, Mode
from bridges.mosquitto.version import V2_1
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.control.state.actions import Unloading
from orchestrator.control.state.orphan import Orphan, OrphanKind
from orchestrator.control.state.situation import Situation
from orchestrator.observe.host import reloads_to_remove


def unloading(
    broker: str,
    going: Sequence[Connection],
    orphans: Sequence[Orphan],
    keep: Sequence[Connection],
    situation: Situation,
) -> Unloading | None:
    """`keep` is what stays in the broker's file."""
    host, version = situation.observed.host(broker), situation.observed.broker(broker).version or V2_1
    strays = [orphan for orphan in orphans if orphan.kind is OrphanKind.BRIDGE]
    ours = [connection for connection in going if connection.mode is not Mode.RELAY]
    peers = {connection.name: connection.peer for connection in ours} | {stray.name: stray.peer for stray in strays}
    # Each bridge that a reload removes can make it skip another, so all that are not in the file count.
    loaded = (orphan for orphan in orphans_in(situation) if orphan.kind is OrphanKind.BRIDGE and orphan.owner == broker)
    if not (removals := len(peers.keys() | {orphan.name for orphan in loaded}) + host.removals_pending):
        return None
    has_file = keep or any(connection.mode is not Mode.RELAY for connection in (host.installed or {}).values())
    restarts = bool(peers) and Mode.RESTART in (host.mode, *(connection.mode for connection in ours))
    obstacle = None
    if strays and version < V2_1 and not restarts:
        obstacle = f"it runs the bridge {strays[-1].name}, which is in no file of ours; restart it to stop that"
    return Unloading(tuple(keep) if has_file else None, peers, reloads_to_remove(removals), restarts, obstacle)
