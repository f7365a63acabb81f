"""The subscription tree that Mosquitto prints on SIGUSR2.

The dump has no start or end mark and is not flushed. So the reader subscribes to a marker, a filter that starts
with `$` and ends in a level that nobody else has, and signals until the marker has been printed twice. Between the two
lies every other subscription exactly once.
"""

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass
from itertools import pairwise

from bridges.topics.filters import fault

_ROOT_INDENT = 4
_FILTER_DEPTH = 2  # under a root, and under the level that Mosquitto puts before every filter
# Where standard error goes to the same file, a log line can land in the middle of a dump's line.
_LOG_LINE = re.compile(r"\d{10}: [^\n]*\n")
_QOS_SUFFIX = re.compile(r", [012]\)\Z")


@dataclass(frozen=True)
class Dump:
    subscriptions: frozenset[tuple[str, str]]  # client id, filter
    shared: frozenset[str]  # filters of shared subscriptions, whose group and client are not printed


def parse(output: bytes, marker: str, known_clients: Container[str] = ()) -> Dump | None:
    """The subscriptions in a broker's output, or None until it holds a whole dump."""
    text = _LOG_LINE.sub("", output.decode(errors="replace"))
    levels = marker.split("/")
    pieces = re.split(
        rf"\n {{{_ROOT_INDENT + 2 * len(levels)}}}{re.escape(levels[-1])} \([^\n]*(?=\n)", text, maxsplit=2
    )
    if len(pieces) < 3:
        return None
    subscriptions: set[tuple[str, str]] = set()
    shared = set()
    path = [levels[0], *levels]  # a filter that starts with `$` lies under a root of that name
    for (depth, line), (next_depth, _) in pairwise([*_lines(pieces[1], len(levels)), (0, "")]):
        level, clients = _split(line, known_clients)
        path[depth:] = [level]
        topic_filter = "/".join(path[_FILTER_DEPTH:] if path[0] == "" else path[1:])
        if fault(topic_filter):
            continue
        subscriptions.update((client, topic_filter) for client in clients)
        if not clients and next_depth <= depth and path[0] == "":
            shared.add(topic_filter)
    return Dump(frozenset(subscriptions), frozenset(shared))


def _lines(text: str, depth: int) -> Iterator[tuple[int, str]]:
    """`depth` is that of the line before the text."""
    for line in text.split("\n"):
        indent = len(line) - len(line.lstrip(" ")) - _ROOT_INDENT
        if indent < 0:
            continue
        # A level can start with spaces, and an empty level is followed by the space before its first client.
        depth = min(indent // 2, depth + 1)
        yield depth, line[_ROOT_INDENT + 2 * depth :]


def _split(line: str, known_clients: Container[str]) -> tuple[str, list[str]]:
    """Takes each ` (client, qos)` off the end of a line; the level is what remains."""
    clients = []
    end = len(line)
    while suffix := _QOS_SUFFIX.search(line, max(0, end - 4), end):
        start = _client_start(line, suffix.start(), known_clients)
        if start < 0:
            break
        clients.append(line[start + 2 : suffix.start()])
        end = start
    return line[:end], clients


def _client_start(line: str, end: int, known_clients: Container[str]) -> int:
    """Both ids and levels may hold ` (`. A known id wins, and then one whose brackets are balanced."""
    starts = [line.rfind(" (", 0, end)]
    while starts[-1] >= 0 and len(starts) < 4:
        starts.append(line.rfind(" (", 0, starts[-1]))
    candidates = {start: line[start + 2 : end] for start in starts if start >= 0}
    known = (start for start, client in candidates.items() if client in known_clients)
    balanced = (start for start, client in candidates.items() if client.count("(") == client.count(")"))
    return next(known, next(balanced, starts[0]))
