"""The subscription tree that Mosquitto prints on SIGUSR2.

The dump has no start or end mark and is not flushed. So the reader subscribes to a marker, a filter that starts
with `$` and ends in a level that nobody else has. A dump with the marker is whole once the next one has begun.

Log lines may share the output. Those on standard output come between dumps. Those on standard error can land in the
middle of a dump's line, because the end of a dump stays in Mosquitto's buffer until the next signal.
"""

import re
from collections import Counter
from collections.abc import Container, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

from bridges.topics.filters import fault

_ROOT_INDENT = 4
_FILTER_DEPTH = 2  # under a root, and under the level that Mosquitto puts before every filter
_QOS_SUFFIX = re.compile(r", [012]\)\Z")
_ROOT = "\n    \n"  # begins the tree of ordinary subscriptions, and then that of shared ones
# No group is repeated possessively: Python 3.11.2 then keeps part of the repetition that failed.
_OTHER_LINES = re.compile(r"(?:\n(?! {4})[^\n]*)+")
_LONG_RUN = re.compile(rb"((?:\n(?! {4})[^\n]*+){4})(?:\n(?! {4})[^\n]*+(?=\n(?! {4})[^\n]*+\n(?! {4})))+")
_END_OF_RUN = re.compile(rb"^ {4}[^\n]*\n(?! {4})", re.MULTILINE)
# It may begin with a space, as `%e` does. Only after another log line is that surely no part of a dump's indentation.
_TIMESTAMP = re.compile(r"(?:\n(?! {4})[^\n]*+\n(?= \S)|\n(?=\S))([^\n]{1,65}?: )(?![^\n]*, [012]\)\n)")
# A line that has a space after its indentation, and no client at its end; and the line after it.
_WORDS = re.compile(r"(\n {4,}+[^\n ]*+ [^\n]*+)(?<!, [012]\))(?=(\n[^\n]*))")
_DEFAULT_TIMESTAMP = "0000000000: "
_CONTEXT_CHARACTERS = 300
_MOST_MENDS = 64


@dataclass(frozen=True)
class Dump:
    subscriptions: frozenset[tuple[str, str]]  # client id, filter
    shared: frozenset[str]  # filters of shared subscriptions, whose group and client are not printed


def parse(output: bytes, marker: str, known_clients: Container[str] = ()) -> Dump | None:
    """The subscriptions in a broker's output, or None until it holds a whole dump."""
    text = _with_doubts_unindented(_without_log_lines("\n" + output.decode(errors="replace")))
    levels = marker.split("/")
    for _ in range(_MOST_MENDS):
        for candidate in _whole_dumps(text, levels):
            if not _OTHER_LINES.search(candidate):
                return _read(candidate, levels, known_clients)
        if not (mended := _mended(text)):
            break
        text = mended
    return None


def count_lines(output: bytes) -> int:
    """How many lines of a dump begin in this piece of output."""
    return (b"\n" + output).count(b"\n" + b" " * _ROOT_INDENT)


def count_runs(output: bytes | bytearray) -> int:
    """How many runs of a dump's lines the log lines divide the output into. One signal prints at most one."""
    return len(_END_OF_RUN.findall(output))


def thinned(output: bytes) -> bytes:
    """Of each run of log lines, keeps only both ends, which show their format and may hold parts of a dump's line."""
    return _LONG_RUN.sub(rb"\1", output)


def _without_log_lines(text: str) -> str:
    """Removes those that have a timestamp, whose format the whole ones show, and those between two dumps."""
    formats = Counter(re.sub(r"\d", "0", match[1]) for match in islice(_TIMESTAMP.finditer(text), 1_000))
    known = {_DEFAULT_TIMESTAMP, *(form for form, _ in formats.most_common(3) if "0" in form and len(form) > 5)}
    timestamps = "|".join(re.escape(client).replace("0", r"\d") for client in sorted(known))
    text = re.sub(rf"(?:{timestamps})[^\n]*\n", "", text)
    return _OTHER_LINES.sub(lambda lines: "" if text.startswith(_ROOT, lines.end()) else lines[0], text)


def _with_doubts_unindented(text: str) -> str:
    """Makes a log line of each line that may be one.

    A lone log line that lands in a line's indentation looks like a level with spaces in it. A real level comes again
    in the next dump.
    """
    times = Counter(_WORDS.findall(text))
    return _WORDS.sub(lambda line: line[0] if times[line.groups()] > 1 else "\n" + line[0].lstrip("\n "), text)


def _whole_dumps(text: str, marker: list[str]) -> Iterator[str]:
    """Each has every subscription: the lines between two markers, or those of the two trees around one."""
    line = rf"\n {{{_ROOT_INDENT + 2 * len(marker)}}}{re.escape(marker[-1])} \([^\n]*(?=\n)"
    for one, following in pairwise([*re.finditer(line, text), None]):
        if one and following:
            yield text[one.end() : following.start()]
        if one and (start := text.rfind(_ROOT, 0, one.start())) >= 0:
            shared = text.find(_ROOT, one.end())
            if shared >= 0 and (end := text.find(_ROOT, shared + 1)) >= 0:
                yield text[start:end]


def _mended(text: str) -> str | None:
    """Replaces one place where log lines with no timestamp cut a dump, by the same place in another dump."""
    for cut in islice(_OTHER_LINES.finditer(text, text.find(_ROOT)), _MOST_MENDS):
        # The line before them may end in the first log line, and the line after them may be the rest of that one.
        start, end = text.rfind("\n", 0, cut.start()), text.find("\n", cut.end() + 1)
        before, after = text[max(0, start - _CONTEXT_CHARACTERS) : start], text[end : end + _CONTEXT_CHARACTERS]
        if end >= 0 and len(after) == _CONTEXT_CHARACTERS:
            others = set(re.findall(rf"{re.escape(before)}((?:\n {{4}}[^\n]*){{1,3}}?){re.escape(after)}", text))
            if len(others) == 1:
                return f"{text[:start]}{others.pop()}{text[end:]}"
    return None


def _read(text: str, levels: list[str], known_clients: Container[str]) -> Dump:
    """`levels` are the marker's. The text begins at a root, or after the marker."""
    subscriptions: set[tuple[str, str]] = set()
    shared = set()
    path = [levels[0], *levels]  # a filter that starts with `$` lies under a root of that name
    for (depth, line), (next_depth, _) in pairwise([*_lines(text, len(levels)), (0, "")]):
        level, clients = _split(line, known_clients)
        path[depth:] = [level]
        topic_filter = "/".join(path[_FILTER_DEPTH:] if path[0] == "" else path[1:])
        if fault(topic_filter) or path[1:] == levels:
            continue
        subscriptions.update((client, topic_filter) for client in clients)
        if not clients and next_depth <= depth and path[0] == "":
            shared.add(topic_filter)
    return Dump(frozenset(subscriptions), frozenset(shared))


def _lines(text: str, depth: int) -> Iterator[tuple[int, str]]:
    """`depth` is that of the line before the text."""
    for line in text.split("\n")[1:]:
        indent = len(line) - len(line.lstrip(" ")) - _ROOT_INDENT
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
