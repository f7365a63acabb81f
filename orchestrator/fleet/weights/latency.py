"""From a table of round trips, or of prices, to the weight of each link."""

from collections import Counter
from collections.abc import Callable, Mapping
from itertools import combinations_with_replacement
from pathlib import Path
from statistics import fmean

from orchestrator.fleet.document import Document
from orchestrator.fleet.model import Weights
from orchestrator.fleet.text import FleetError, Mistake, read_text
from orchestrator.fleet.weights import numbers
from orchestrator.fleet.weights.tables import Cell, Table, key, nested_cells, read_table
from orchestrator.words import listing, quoted

INSIDE_DATACENTER = 1.0
ACROSS_DATACENTERS = 10.0
TABLE_KEYS = ("latency", "prices")
_FREE = 0.01  # of the lowest price, so that the solver still prefers fewer links
_MOST_MISTAKES = 50
_MOST_SITES = 2_000

Values = dict[tuple[str, str], float]


def read_weights(document: Document, datacenters: Mapping[str, str]) -> Weights:
    """The weights between the given brokers, each of which is mapped to its data center."""
    given = [name for name in TABLE_KEYS if document.data.get(name) is not None]
    if not given:
        return _weights(None, datacenters, INSIDE_DATACENTER, document)[0]
    if len(given) > 1:
        raise FleetError(document.mistake(("prices",), "stands in for `latency`; keep one of the two"))
    name, source = given[0], document.data[given[0]]
    values = (
        _from_file(document.path.parent / source)
        if isinstance(source, str) and source.isprintable()
        else _inline(document, name)
    )
    inside = INSIDE_DATACENTER
    if name == "prices":
        inside = _FREE * min(filter(None, values.values()), default=1)
        values = {pair: value or inside for pair, value in values.items()}
    weights, missing = _weights({pair: value for pair, value in values.items() if value}, datacenters, inside, document)
    if missing:
        where, what = (
            quoted(source) if isinstance(source, str) else f"`{name}`",
            "price" if name == "prices" else "round trip",
        )
        pairs = listing((f"({one}, {other})" for one, other in missing), most=20)
        raise FleetError(document.mistake((name,), f"no {what} for {pairs}; add it to {where}"))
    return weights.model_copy(update={"free": inside}) if name == "prices" else weights


def read_matrix(path: Path) -> list[list[float]]:
    """A table on its own. Places that lack round trips are left out, those that lack the most first."""
    values = {pair: value for pair, value in _from_file(path).items() if value}
    places = sorted({name for pair in values for name in pair})[:_MOST_SITES]
    trips = {one: {other: _mean(values, [(one, other)]) for other in places} for one in places}
    while gaps := Counter(one for one in places for other in places if one != other and not trips[one][other]):
        places.remove(gaps.most_common(1)[0][0])
    if len(places) < 2:
        raise FleetError(Mistake(path, 0, "has no two places with a round trip between them"))
    return [[trips[one][other] or INSIDE_DATACENTER for other in places] for one in places]


def _from_file(path: Path) -> Values:
    def mistake(cell: Cell, text: str) -> Mistake:
        return Mistake(path, cell.line, f"{quoted(cell.source)} to {quoted(cell.target)}: {text}")

    return _values(read_table(path, read_text(path)), mistake, [])


def _inline(document: Document, name: str) -> Values:
    found = list(nested_cells(document.data[name]))
    mistakes = [document.mistake((name, *cell[0]), cell[1]) for cell in found if not isinstance(cell, Cell)]
    table = Table([cell for cell in found if isinstance(cell, Cell)])
    return _values(table, lambda cell, text: document.mistake((name, cell.source, cell.target), text), mistakes)


def _values(table: Table, mistake: Callable[[Cell, str], Mistake], mistakes: list[Mistake]) -> Values:
    mark, values = numbers.decimal_mark((cell.text for cell in table.cells), table.delimiter), Values()
    for cell in table.cells:
        try:
            value = numbers.parse(cell.text, mark, cell.unit)
            if value is not None and values.setdefault((key(cell.source), key(cell.target)), value) != value:
                raise ValueError(f"{quoted(cell.text)} contradicts an earlier value for this pair; remove one")
        except ValueError as error:
            mistakes.append(mistake(cell, str(error)))
    if mistakes:
        raise FleetError(*mistakes[:_MOST_MISTAKES])
    return values


def _weights(
    values: Values | None, datacenters: Mapping[str, str], inside: float, document: Document
) -> tuple[Weights, list[tuple[str, str]]]:
    named = {name for pair in values or () for name in pair}
    site_of = {broker: (center, broker if key(broker) in named else center) for broker, center in datacenters.items()}
    sites = {site: index for index, site in enumerate(sorted(set(site_of.values())))}
    if len(sites) > _MOST_SITES:
        raise FleetError(document.mistake(("brokers",), f"lie in more than {_MOST_SITES:,} data centers; group them"))
    keys = {site: (key(site[0]), key(site[1])) for site in sites}
    between = [[inside] * len(sites) for _ in sites]
    missing = []
    for one, other in combinations_with_replacement(sites, 2):
        weight = _look_up(values, keys[one], keys[other]) if values else None
        if weight is None and one[0] != other[0]:
            weight = ACROSS_DATACENTERS
            if values is not None:
                missing.append((one[1], other[1]))
        between[sites[one]][sites[other]] = between[sites[other]][sites[one]] = weight or inside
    site = {broker: sites[place] for broker, place in site_of.items()}
    return Weights(site=site, between=tuple(map(tuple, between)), given=values is not None), missing


def _look_up(values: Values, one: tuple[str, str], other: tuple[str, str]) -> float | None:
    """The most specific entries: broker to broker, broker to data center, or between data centers."""
    (center, broker), (other_center, other_broker) = one, other
    return (
        _mean(values, [(broker, other_broker)])
        or _mean(values, [(broker, other_center), (center, other_broker)])
        or _mean(values, [(center, other_center)])
    )


def _mean(values: Values, pairs: list[tuple[str, str]]) -> float | None:
    found = [values[way] for pair in pairs for way in (pair, pair[::-1]) if way in values]
    return fmean(found) if found else None
