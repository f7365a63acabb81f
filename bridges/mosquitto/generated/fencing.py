"""How a one-way bridge inside a broker keeps to what a routed relay does, and so cannot loop without the plugin.

A sender that has the plugin wraps each topic, and the first line takes that off. A sender that has lost it still has
the link's subscriptions, but wraps nothing. The *fence*, a line for each entry of `share`, puts those topics under a
prefix that only a plugin takes off. It has one for the plugins' announcements too.

Only an `in` line remaps what comes, and each subscribes. So `out` lines undo that at once. Their prefix is one on which
no client may publish. The sender's plugin makes both steps void.
"""

from collections.abc import Iterable, Sequence

from bridges.mosquitto.syntax import UnencodableError, encode_value
from bridges.plugin.routing_table import BARE, MOVED_TOPIC, WRAPPED

_UNUSED = "$SYS/bridgewright/unused/"


def fence_lines(fence: Sequence[str]) -> list[str]:
    """What follows `topic`. The QoS only keeps Mosquitto from skipping a line as a duplicate of one for `#`."""
    entries = [encode_value(entry, quotes=True) for entry in (*fence, MOVED_TOPIC)]
    return [
        f'# in 1 "" {WRAPPED}',
        *(f'{entry} in 0 {BARE} ""' for entry in entries),
        f"# out 1 {_UNUSED} {WRAPPED}",
        *(f'{entry} out 0 {_UNUSED} ""' for entry in entries),
    ]


def can_fence(entries: Iterable[str]) -> bool:
    try:
        fence_lines(list(entries))
    except UnencodableError:
        return False
    return True
