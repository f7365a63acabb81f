"""The cells of a table of round trips or prices, in whichever shape it was saved."""

import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from orchestrator.fleet.text import FleetError, Mistake
from orchestrator.words import listing, quoted

MAX_CELLS = 2_000_000
NO_DATA = {"", "-", "\u2013", "\u2014", "n/a", "na", "null", "none", "nan"}
# What spreadsheets write for a missing value, in several languages, and for the average of no measurements.
NO_DATA |= {"#n/a", "#na", "#nv", "#n/d", "#n/b", "#\u043d/\u0434", "#div/0!"}
_COMMENT = re.compile(r"#(?!(n/?[abdv]|\u043d/\u0434|[a-z/0]+[!?])([\s,;|]|$))", re.IGNORECASE)  # not such a cell
_TITLE_ROWS = 10
_NUMERIC = re.compile(r"[$€£<>~ ]*[-+]?[\d.,][\d.,' e+-]*(ms|s|us|μs|msec|[$€£])?")
_HEADINGS = {
    "source": r"src|source|from|origin",
    "target": r"dst|dest|destination|target|to",
    "value": r"(mean|median|p50|avg|average|rtt|latency|round.?trip|ping|price|cost|value|ms)\b.*",
}


class Cell(NamedTuple):
    source: str
    target: str
    text: str
    line: int = 0
    unit: str = ""  # from its column's heading


class Table(NamedTuple):
    cells: list[Cell]
    delimiter: str = ""


Rows = list[tuple[int, list[str]]]


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """Names are the same whatever their case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def read_table(path: Path, text: str) -> Table:
    if text.lstrip().startswith(("{", "[")):
        return Table(_from_json(path, text))
    if text.startswith("topology E2EGraph"):  # p2psim's
        pairs = enumerate((re.match(r"(\d+),(\d+) (\S+)", line) for line in text.split("\n")), 1)
        return Table([Cell(found[1], found[2], found[3], line) for line, found in pairs if found])
    delimiter = max(("\t", ";", ",", "|", " "), key=lambda separator: _regularity(text, separator))
    try:
        rows = _rows(text, delimiter)
    except csv.Error as error:
        raise FleetError(Mistake(path, 0, f"is not CSV ({error}); check its quotes")) from None
    if len(rows) * max((len(row) for _, row in rows), default=0) > MAX_CELLS:
        raise FleetError(Mistake(path, 0, f"has more than {MAX_CELLS:,} cells; give round trips between data centers"))
    rows = _without_empty_columns(rows)
    if (
        cells := _from_bare_matrix(rows)
        or _from_matrix(path, rows, least=2)
        or _from_pairs(path, rows)
        or _from_matrix(path, rows, least=0)
    ):
        return Table(cells, delimiter)
    shapes = "a matrix with names in its first row and column, or rows of two names and a number"
    raise FleetError(Mistake(path, rows[0][0] if rows else 0, f"holds no round trips; write {shapes}"))


def nested_cells(rows: Any) -> Iterator[Cell | tuple[tuple[str | int, ...], str]]:
    """The cells of {fra: {iad: 92}} or of [[fra, iad, 92]], and the place and fault of whatever is neither."""
    if isinstance(rows, list):
        for index, row in enumerate(rows):
            is_pair = isinstance(row, list) and len(row) == 3 and not any(isinstance(item, dict | list) for item in row)
            yield (
                Cell(str(row[0]), str(row[1]), _text(row[2]))
                if is_pair
                else ((index,), "write it as in [fra, iad, 92]")
            )
    elif not isinstance(rows, dict):
        yield (), "expected a file name, or round trips as in {fra: {iad: 92}}"
    else:
        for source, row in rows.items():
            if isinstance(row, dict):
                yield from (Cell(source, target, _text(value)) for target, value in row.items())
            else:
                yield (source,), f"{quoted(str(row))} is not a row; write it as in {{iad: 92, sin: 160}}"


def _text(value: Any) -> str:
    return "" if value is None else str(value)


def _from_json(path: Path, text: str) -> list[Cell]:
    try:
        data = json.loads(text)
        found = list(nested_cells(data.get("data", data) if isinstance(data, dict) else data))
    except (ValueError, RecursionError) as error:
        reason = f"is not JSON ({getattr(error, 'msg', 'too large or deep')}); check the commas and brackets"
        raise FleetError(Mistake(path, getattr(error, "lineno", 0), reason)) from None
    faults = [cell for cell in found if not isinstance(cell, Cell)]
    if faults:
        raise FleetError(
            *(Mistake(path, 0, f"{quoted(str(place[0])) if place else 'data'}: {why}") for place, why in faults[:20])
        )
    return [cell for cell in found if isinstance(cell, Cell)]


def _regularity(text: str, delimiter: str) -> tuple[bool, int]:
    """A comma may be a decimal mark and a space part of a name, so the order of the delimiters decides among equals."""
    lines = [line.strip(" ") for line in text[:1_000_000].split("\n") if line.strip() and not _COMMENT.match(line)]
    having = sum(delimiter in line for line in lines)
    return 2 * having > len(lines), having * (2 * having <= len(lines))


def _rows(text: str, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    return [(line, row) for line, row in rows if any(row) and not (_COMMENT.match(row[0]) or row[0].startswith("sep="))]


def _without_empty_columns(rows: Rows) -> Rows:
    filled = sorted({index for _, row in rows for index, cell in enumerate(row) if cell})
    return [(line, [row[index] if index < len(row) else "" for index in filled]) for line, row in rows]


def _is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(key(cell)))


def _is_text_column(body: Rows, column: int) -> bool:
    cells = [row[column] for _, row in body if key(row[column]) not in NO_DATA]
    return 2 * sum(not _is_numeric(cell) for cell in cells) > len(cells)


def _from_bare_matrix(rows: Rows) -> list[Cell]:
    """A square of nothing but numbers and gaps. Its places are named from 1."""
    square = [row for _, row in rows]
    if len(square) < 2 or len(square) != len(square[0]):
        return []
    if not all(_is_numeric(cell) or key(cell) in NO_DATA for cell in (*square[0], *(row[0] for row in square))):
        return []
    if _has_numbers_for_names(square):
        return []
    return [Cell(str(i), str(j), cell, line) for i, (line, row) in enumerate(rows, 1) for j, cell in enumerate(row, 1)]


def _has_numbers_for_names(square: list[list[str]]) -> bool:
    """As a matrix with an empty corner does, or the three pairs of three places."""
    across, down = square[0][1:], [row[0] for row in square[1:]]
    if not square[0][0]:
        return len(across) > 1 and all(map(str.isdigit, across)) and sorted(set(across)) == sorted(down)
    pairs = {frozenset(row[:2]) for row in square if row[0] != row[1] and row[0].isdigit() and row[1].isdigit()}
    has_zero_diagonal = not any(row[place].strip("0.,") for place, row in enumerate(square))
    return len(square) == len(pairs) == len(frozenset().union(*pairs)) == 3 and not has_zero_diagonal


def _from_matrix(path: Path, rows: Rows, least: int) -> list[Cell]:
    """The heading is the row, and the names the column, that have the most names in common."""
    best, heading, names = least - 1, None, 0
    columns = [[key(row[column]) for _, row in rows] for column in range(len(rows[0][1]) if rows else 0)]
    for top, (_, row) in enumerate(rows[: min(_TITLE_ROWS, len(rows) - 1)]):
        for column, keys in enumerate(columns if least else columns[:1]):
            below, across = (
                set(keys[top + 1 :]),
                {key(cell) for index, cell in enumerate(row) if cell and index != column},
            )
            if across and len(across & below) > best and not any(map(_is_numeric, across - below)):
                best, heading, names = len(across & below), top, column
    if heading is None:
        return []
    header, body = rows[heading][1], [(line, row) for line, row in rows[heading + 1 :] if row[names]]
    own = set(columns[names][heading + 1 :])
    # A column of notes is one that is no place's.
    targets = [
        column
        for column, name in enumerate(header)
        if column != names and (key(name) in own or not _is_text_column(body, column))
    ]
    for line, row in body:
        if any(row[column] and not header[column] for column in targets):
            raise FleetError(
                Mistake(path, line, f"row {quoted(row[names])} has a number under no heading; check its delimiters")
            )
    return [
        Cell(row[names], header[column], row[column], line)
        for line, row in body
        for column in targets
        if header[column]
    ]


def _from_pairs(path: Path, rows: Rows) -> list[Cell]:
    first = next(
        (index for index, (_, row) in enumerate(rows) if sum(map(bool, row)) >= 3 and any(map(_is_numeric, row))), None
    )
    if first is None:
        return []
    body, width = rows[first:], len(rows[0][1])
    header = [key(cell).replace("_", " ") for cell in rows[first - 1][1]] if first else [""] * width

    def headed(role: str, among: list[int]) -> list[int]:
        return [column for column in among if re.fullmatch(_HEADINGS[role], header[column])]

    everything = list(range(width))
    ends = headed("source", everything)[:1] + headed("target", everything)[:1]
    if len(ends) < 2:
        ends = [column for column in everything if _is_text_column(body, column)][:2]
    if not ends and width == 3 and not first:
        ends = [0, 1]
    numbers = [column for column in everything if column not in ends and not _is_text_column(body, column)]
    if len(ends) < 2 or not numbers:
        return []
    if len(values := headed("value", numbers) or numbers) > 1:
        named = listing(quoted(header[column] or f"column {column + 1}") for column in values)
        raise FleetError(
            Mistake(path, body[0][0], f"{named} could each be the round trip; keep one, or head just one `rtt`")
        )
    unit = re.search(r"\b(s|us|μs)\b", header[values[0]])
    return [
        Cell(row[ends[0]], row[ends[1]], row[values[0]], line, unit[1] if unit else "")
        for line, row in body
        if row[ends[1]]
    ]
