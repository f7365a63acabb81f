"""How a one-way bridge inside a broker keeps to what a routed relay does, and so cannot loop without the plugin.

A sender that has the plugin wraps each topic, and the first line takes that off. A sender that has lost it still has
the link's subscriptions, but wraps nothing. The *fence*, a line for each entry of `share` and one for the plugins'
announcements, puts those topics under a prefix that only a plugin takes off.

Only an `in` line remaps what comes, and each subscribes. The sender's plugin makes that void. A sender without it sends
all that is shared, and some of it twice. To unsubscribe again would end a route that reads the same, and lose messages.
"""

from collections.abc import Iterable, Sequence

from bridges.mosquitto.syntax import UnencodableError, encode_value
from bridges.plugin.routing_table import BARE, MOVED_TOPIC, WRAPPED

_UNUSED = "$SYS/bridgewright/unused/"  # on which no client may publish


def fence_lines(fence: Sequence[str]) -> list[str]:
    """What follows `topic`. The second line undoes the subscription of the first.

    The QoS of the first only keeps Mosquitto from skipping a line for `#` as its duplicate.
    """
    entries = (encode_value(entry, quotes=True) for entry in (*fence, MOVED_TOPIC))
    return [f'# in 0 "" {WRAPPED}', f"# out 0 {_UNUSED} {WRAPPED}", *(f'{entry} in 1 {BARE} ""' for entry in entries)]


def can_fence(entries: Iterable[str]) -> bool:
    try:
        fence_lines(list(entries))
    except UnencodableError:
        return False
    return True
