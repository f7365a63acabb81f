"""Results go to standard output, and logs to standard error."""

import json
import logging
import math
import sys
import textwrap
from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import Any

from orchestrator.words import figure

_ROWS_SHOWN = 40


class Format(StrEnum):
    TEXT = "text"
    JSON = "json"


def start_logging() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)-7s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    for package in ("orchestrator", "bridges"):
        logging.getLogger(package).setLevel(logging.INFO)
    # A filter may hold any character, whatever the terminal's encoding.
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")


def print_json(result: Any) -> None:
    print(json.dumps(result), flush=True)


def wrapped(text: str) -> str:
    indent = " " * (len(text) - len(text.lstrip()) + 2)
    return textwrap.fill(text, 110, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def shortened(header: Sequence[str], rows: Sequence[Sequence[str | float]]) -> str:
    more = f"\n... and {len(rows) - _ROWS_SHOWN} more; --format json lists them all" if rows[_ROWS_SHOWN:] else ""
    return table(header, rows[:_ROWS_SHOWN]) + more


def table(header: Sequence[str], rows: Iterable[Sequence[str | float]], numbers_from: float = math.inf) -> str:
    """Plain aligned columns, which survive a pipe and a paste. Numbers, and text from that column on, align right."""
    body = list(rows)
    numeric = [
        column >= numbers_from or any(not isinstance(row[column], str) for row in body) for column in range(len(header))
    ]
    lines = [header, *([figure(cell) if isinstance(cell, float) else str(cell) for cell in row] for row in body)]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(line, widths, numeric, strict=True)
        ).rstrip()
        for line in lines
    )
