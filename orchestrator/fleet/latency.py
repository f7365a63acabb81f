"""Latency tables: inline, as a CSV matrix, or as JSON."""

import csv
import io
import json
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import combinations_with_replacement
from pathlib import Path
from statistics import fmean
from typing import Any

from orchestrator.fleet.document import Document, Place
from orchestrator.fleet.model import Weights
from orchestrator.fleet.text import FleetError, Mistake, read_text
from orchestrator.words import listing, quoted

INSIDE_DATACENTER = 1.0
ACROSS_DATACENTERS = 10.0
TABLE_KEYS = ("latency", "prices")
_NO_DATA = {"", "-", "n/a", "na", "null", "nan"}

Table = dict[tuple[str, str], float]


def read_weights(document: Document, datacenters: Mapping[str, str]) -> Weights:
    """The weights between the given brokers, each of which is mapped to its data center."""
    source = document.data.get("latency")
    mistakes: list[Mistake] = []
    if source is None:
        table = None
    elif isinstance(source, str) and source.isprintable():
        table = _read_file(document.path.parent / source, mistakes)
    else:
        table = _read_nested(document, ("latency",), source, mistakes)
    weights, missing = _weights(table, datacenters)
    # A cell that could not be read has been reported, and would be reported again as missing.
    if missing and not mistakes:
        where = quoted(source) if isinstance(source, str) else "the table"
        pairs = listing((f"({one}, {other})" for one, other in missing), most=20)
        mistakes.append(document.mistake(("latency",), f"no round trip for {pairs}; add it to {where}"))
    if mistakes:
        raise FleetError(*mistakes)
    return weights


def read_matrix(path: Path) -> list[list[float]]:
    """A table on its own. Places that lack round trips are left out, those that lack the most first."""
    mistakes: list[Mistake] = []
    table = _read_file(path, mistakes)
    if mistakes:
        raise FleetError(*mistakes)
    places = sorted({name for pair in table for name in pair})
    trips = {one: {other: _look_up(table, (one, one), (other, other)) for other in places} for one in places}
    while gaps := Counter(one for one in places for other in places if one != other and not trips[one][other]):
        places.remove(gaps.most_common(1)[0][0])
    if len(places) < 2:
        raise FleetError(Mistake(path, 0, "has no two places with a round trip between them"))
    return [[trips[one][other] or INSIDE_DATACENTER for other in places] for one in places]


def _weights(table: Table | None, datacenters: Mapping[str, str]) -> tuple[Weights, list[tuple[str, str]]]:
    named = {name for pair in table or () for name in pair}
    site_of = {
        broker: (datacenter, broker if _key(broker) in named else datacenter)
        for broker, datacenter in datacenters.items()
    }
    population = Counter(site_of.values())
    sites = {site: index for index, site in enumerate(sorted(population))}
    between = [[INSIDE_DATACENTER] * len(sites) for _ in sites]
    missing = []
    for one, other in combinations_with_replacement(sites, 2):
        weight = _look_up(table, one, other) if table else None
        if weight is None and one[0] != other[0]:
            weight = ACROSS_DATACENTERS
            missing += [(one[1], other[1])] * (table is not None)
        between[sites[one]][sites[other]] = between[sites[other]][sites[one]] = weight or INSIDE_DATACENTER
    site = {broker: sites[place] for broker, place in site_of.items()}
    return Weights(site=site, between=tuple(map(tuple, between)), given=table is not None), missing


def _look_up(table: Table, one: tuple[str, str], other: tuple[str, str]) -> float | None:
    """The mean of the most specific entries: broker to broker, broker to data center, or between data centers."""
    (center, broker), (other_center, other_broker) = map(_key, one), map(_key, other)
    for pairs in ([(broker, other_broker)], [(broker, other_center), (center, other_broker)], [(center, other_center)]):
        if found := [table[key] for pair in pairs for key in (pair, pair[::-1]) if key in table]:
            return fmean(found)
    return None


def _key(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _enter(table: Table, source: str, target: str, cell: Any) -> str | None:
    """Adds a cell, or says what is wrong with it. A blank or a zero means no data."""
    text = "" if cell is None else _key(str(cell))
    if text in _NO_DATA:
        return None
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        return f"{quoted(text)} could hold a decimal or a thousands mark; write it without the comma"
    try:
        value = float(text.removesuffix("ms").replace(",", "."))
    except ValueError:
        value = math.nan
    if not 0 <= value < 1e12:
        return f"{quoted(str(cell))} is not a round trip; write milliseconds, as in 92 or 0.5"
    if value and table.setdefault((_key(source), _key(target)), value) != value:
        return f"{quoted(str(cell))} contradicts an earlier value for this pair; remove one"
    return None


def _read_file(path: Path, mistakes: list[Mistake]) -> Table:
    text = read_text(path)
    if not text.lstrip().startswith(("{", "[")):
        return _read_matrix(path, text, mistakes)
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        reason = f"is not JSON ({getattr(error, 'msg', 'too large or deep')}); check the commas and brackets"
        raise FleetError(Mistake(path, getattr(error, "lineno", 0), reason)) from None
    rows = data.get("data", data) if isinstance(data, dict) else data
    table: Table = {}
    for place, problem in _enter_nested(table, rows):
        mistakes.append(Mistake(path, 0, f"{' to '.join(map(quoted, place)) or 'data'}: {problem}"))
    return table


def _read_nested(document: Document, place: Place, rows: Any, mistakes: list[Mistake]) -> Table:
    table: Table = {}
    mistakes += [document.mistake((*place, *inner), problem) for inner, problem in _enter_nested(table, rows)]
    return table


def _enter_nested(table: Table, rows: Any) -> Iterator[tuple[tuple[str, ...], str]]:
    if not isinstance(rows, dict):
        yield (), "expected a file name, or round trips as in {fra: {iad: 92}}"
        return
    for source, row in rows.items():
        if not isinstance(row, dict):
            yield (source,), f"{quoted(str(row))} is not a row; write it as in {{iad: 92, sin: 160}}"
            continue
        for target, cell in row.items():
            if problem := _enter(table, source, target, cell):
                yield (source, target), problem


def _read_matrix(path: Path, text: str, mistakes: list[Mistake]) -> Table:
    try:
        rows = max((_rows(text, delimiter) for delimiter in "\t;,"), key=_likeness_to_matrix)
    except csv.Error as error:
        raise FleetError(Mistake(path, 0, f"is not CSV ({error}); check its quotes")) from None
    if not _likeness_to_matrix(rows):
        reason = "is not a matrix; put the same names in the first row and the first column"
        raise FleetError(Mistake(path, rows[0][0] if rows else 0, reason))
    (_, header), *body = rows[_header_index(rows) :]
    table: Table = {}
    for line, (source, *cells) in body:
        if any(cell.strip() for cell in cells[len(header) - 1 :]):
            mistakes.append(Mistake(path, line, f"row {quoted(source)} is longer than the header; remove a cell"))
        for target, cell in zip(header[1:], cells, strict=False):
            if problem := _enter(table, source, target, cell):
                mistakes.append(Mistake(path, line, f"{quoted(source)} to {quoted(target)}: {problem}"))
    return table


Rows = list[tuple[int, list[str]]]


def _rows(text: str, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]


def _header_index(rows: Rows) -> int:
    """The first row with a cell beyond the first column: a title may stand above it."""
    return next((index for index, (_, row) in enumerate(rows) if "".join(row[1:]).strip()), len(rows))


def _likeness_to_matrix(rows: Rows) -> int:
    """How many names stand both in the header and in the first column. A table of one row need have none."""
    matrix = [row for _, row in rows[_header_index(rows) :]]
    if len(matrix) < 2:
        return 0
    return len({_key(name) for name in matrix[0][1:]} & {_key(row[0]) for row in matrix[1:]}) or len(matrix) == 2
