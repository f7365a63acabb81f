"""With no record of why a connection exists, a broker whose table is in doubt is taken to want all that it brings."""

from collections.abc import Collection, Container, Iterable

from bridges.connection import Connection
from orchestrator.control.state.actions import End
from orchestrator.control.state.ledger import Ledger, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.observe.broker.table import TableState
from orchestrator.observe.snapshot import Observed


class Explanations:
    """The ends of connections for which we know, from the state or by now, what their subscribers want."""

    def __init__(self, ledger: Ledger, remembered: Container[str]) -> None:
        self._known = {end for end in _ends(entry.connection for entry in ledger) if end[1] in remembered}

    def note_ledger(self, before: Ledger, after: Ledger) -> None:
        kept = {end for end in self._known if end[0] in after} - _ends(set(after.adopted).difference(before.adopted))
        self._known = kept | _ends(after.having(Phase.ARRIVING))

    def lacking(self, situation: Situation) -> list[End]:
        return [
            (connection, end)
            for connection in situation.ledger.having(Phase.LIVE, Phase.LEAVING)
            for end in connection.ends
            if (connection.name, end) not in self._known
            and (end == connection.owner or situation.is_confirmed(connection))
        ]

    def settle(self, lacking: Collection[End], observed: Observed) -> dict[str, list[str]]:
        """Returns the filters that each broker must hold for these ends to count as explained, as they now do."""
        held: dict[str, list[str]] = {}
        for connection, end in lacking:
            self._known.add((connection.name, end))
            if observed.broker(end).table is not TableState.VERIFIED:
                held.setdefault(end, []).extend(connection.leaving(connection.other_end(end)))
        return held


def _ends(connections: Iterable[Connection]) -> set[tuple[str, str]]:
    return {(connection.name, end) for connection in connections for end in connection.ends}
