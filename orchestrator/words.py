"""Small pieces of English for messages."""

import math
from collections.abc import Iterable

from bridges.connection import Connection


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def figure(value: float) -> str:
    """One decimal, or below 1 three significant digits: a price per GB is a few hundredths."""
    if not 0 < abs(value) < 1:
        return f"{value:.1f}"
    return f"{value:.{2 - math.floor(math.log10(abs(value)))}f}".rstrip("0").removesuffix(".")


def listing(items: Iterable[str], most: int = 3) -> str:
    """`a`, `a and b`, or `a, b, c and 4 more`."""
    shown = list(items)
    if len(shown) > most + 1:
        shown[most:] = [f"{len(shown) - most} more"]
    return " and ".join([", ".join(shown[:-1]), shown[-1]]) if len(shown) > 1 else "".join(shown)


def quoted(text: str, most: int = 120) -> str:
    """Somebody else's text, set off from ours, on one line and of bounded length."""
    return repr(text if len(text) <= most else text[: most - 3] + "...")


def links_of(connections: Iterable[Connection], most: int = 3) -> str:
    return listing(sorted({"/".join(connection.link) for connection in connections}), most)
