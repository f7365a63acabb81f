"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable

from orchestrator.fleet.weights.tables import NO_DATA, key
from orchestrator.words import quoted

_MILLISECONDS = {"": 1.0, "ms": 1.0, "msec": 1.0, "s": 1e3, "us": 1e-3, "μs": 1e-3}
_PARTS = re.compile(r"(?P<number>[\d.,' ]*\d(e[-+]?\d{1,3})?) ?(?P<unit>ms|msec|s|us|μs)?")
_PLAIN = re.compile(r"[0-9]{1,9}(\.[0-9]+)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?P<mark>[.,])\d{3}")
_LARGEST = 1e12


def _bare(text: str) -> str:
    return key(text).strip("$€£ ")


def decimal_mark(texts: Iterable[str], delimiter: str) -> str | None:
    """What the table's own cells show it to be; failing that, a point, unless semicolons hint at a comma."""
    marks = set()
    for text in texts:
        if (
            ("," in text or "." in text)
            and (parts := _PARTS.fullmatch(_bare(text)))
            and not _GROUPED.fullmatch(parts["number"])
        ):
            last = re.findall(r"[.,]", parts["number"])[-1]
            marks.add(last if parts["number"].count(last) == 1 else ".,".replace(last, ""))
    return marks.pop() if len(marks) == 1 else "" if marks or delimiter == ";" else None


def parse(text: str, mark: str | None, unit: str = "") -> float | None:
    """In milliseconds, or None for no data. Raises ValueError with the fix."""
    if mark in (".", None) and not unit and _PLAIN.fullmatch(text):  # nearly every cell of a large table
        return float(text)
    if (bare := _bare(text)) in NO_DATA:
        return None
    value = math.nan
    if parts := _PARTS.fullmatch(bare):
        number = re.sub(r"[' ](?=\d{3}(\D|$))", "", parts["number"])
        if (grouped := _GROUPED.fullmatch(number)) and not mark and (mark == "" or grouped["mark"] == ","):
            raise ValueError(f"{quoted(text)} could hold a decimal or a thousands mark; write it without grouping")
        decimal = mark or ("," if number.rfind(",") > number.rfind(".") else ".")
        number = re.sub(r"\.(?=\d{3}(\D|$))" if decimal == "," else r",(?=\d{3}(\D|$))", "", number)
        try:
            value = float(number.replace(",", ".")) * _MILLISECONDS[parts["unit"] or unit]
        except ValueError:
            value = math.nan
    if not 0 <= value < _LARGEST:
        raise ValueError(f"{quoted(text)} is not a round trip; write milliseconds, as in 92 or 0.5")
    return value
