"""A queue belongs to a link's direction, not to its settings.

A new password, address or window is entered in the ledger under each connection's old name. Its host then has other
content under that name, so the connection counts as missing, and is started again on the same sessions and queue.
"""

from dataclasses import replace

from orchestrator.control.state.ledger import MAY_FLOW, Ledger, Phase
from orchestrator.control.state.situation import Situation


def follow_settings(situation: Situation) -> Ledger:
    """One that was found running, and is in no plan, stays as it is: its host is given no credentials for it."""
    ledger, wanted = situation.ledger, situation.target
    if not wanted or not wanted.settings:
        return ledger
    return ledger.updated(
        replace(entry, connection=following)
        for entry in ledger
        if entry.phase is not Phase.GONE
        and not (entry.adopted and entry.phase in MAY_FLOW)
        and (following := wanted.settings.followed_by(entry.connection))
        and following is not entry.connection
    )
