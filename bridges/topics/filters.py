"""The algebra of MQTT topic filters."""

import re
from itertools import zip_longest

MAX_BYTES = 65_535
MAX_LEVELS = 201  # Mosquitto allows 200 separators
OWN_ROOT = "$bridgewright"  # our probes and markers live here

_NONCHARACTERS = "".join(chr(plane << 16 | last) for plane in range(17) for last in (0xFFFE, 0xFFFF))
# Mosquitto disconnects a client, and so a bridge, that sends one of these.
FORBIDDEN_CHARACTER = re.compile(f"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef{_NONCHARACTERS}]")


def fault(topic_filter: str) -> str | None:
    """Why Mosquitto would refuse this filter, or None."""
    if not topic_filter:
        return "a filter cannot be empty"
    if found := FORBIDDEN_CHARACTER.search(topic_filter):
        return f"a filter cannot hold the character U+{ord(found[0]):04X}"
    if len(topic_filter.encode()) > MAX_BYTES:
        return f"a filter has at most {MAX_BYTES} bytes"
    levels = topic_filter.split("/")
    if len(levels) > MAX_LEVELS:
        return f"a filter has at most {MAX_LEVELS} levels"
    if "#" in levels[:-1]:
        return "# must be the last level, as in a/b/#"
    if any(len(level) > 1 and ("#" in level or "+" in level) for level in levels):
        return "+ and # must fill a whole level, as in a/+/c or a/#"
    return None


def has_wildcard(topic_filter: str) -> bool:
    return "+" in topic_filter or "#" in topic_filter


def split_shared(subscription: str) -> tuple[str | None, str]:
    """The group and the filter of `$share/group/filter`. Any other subscription has no group."""
    parts = subscription.split("/", 2)
    if len(parts) == 3 and parts[0] == "$share":
        return parts[1], parts[2]
    return None, subscription


def stays_local(topic_filter: str) -> bool:
    """Whether the filter lies in a namespace that never leaves a broker, or is the nothing after `$share/g/`."""
    root = topic_filter.partition("/")[0]
    return not topic_filter or root in ("$SYS", "$CONTROL", "$share") or root.startswith(OWN_ROOT)


def intersect(first: str, second: str) -> str | None:
    """The filter that matches just the topics that both match, or None if there are none."""
    if (first[0] == "$" and second[0] in "+#") or (second[0] == "$" and first[0] in "+#"):
        return None
    if second == first or (second[-1] == "#" and first.startswith(second[:-1])):
        return first
    left, right = first.split("/"), second.split("/")
    levels: list[str] = []
    for depth, (one, other) in enumerate(zip_longest(left, right)):
        if one == "#" or other == "#":
            levels += (right if one == "#" else left)[depth:]
            break
        if one is None or other is None or (one != other and "+" not in (one, other)):
            return None
        levels.append(other if one == "+" else one)
    # `+` and `/#` meet only in the empty string, which is no topic.
    return "/".join(levels) or None


def covers(wide: str, narrow: str) -> bool:
    return wide == narrow or intersect(wide, narrow) == narrow


def widen(first: str, second: str) -> str:
    """The narrowest filter that covers both. They must agree on a first level that starts with `$`."""
    levels = []
    for one, other in zip_longest(first.split("/"), second.split("/"), fillvalue="#"):
        if "#" in (one, other):
            levels.append("#")
            break
        levels.append(one if one == other else "+")
    return "/".join(levels)
