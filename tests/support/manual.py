"""The pages of the manual."""

import difflib
import os

from tests.support.containers import TOP


def assert_generated(page, table):
    """The page ends with this table. `make docs` rewrites it."""
    path = TOP / "docs" / page
    introduction = path.read_text().partition(table.partition("\n")[0])[0]
    if os.environ.get("BRIDGEWRIGHT_REWRITE_DOCS"):
        path.write_text(introduction + table)
    differences = difflib.unified_diff(path.read_text().split("\n"), (introduction + table).split("\n"), n=0)
    assert path.read_text() == introduction + table, "\n".join(["run: make docs", *differences])
