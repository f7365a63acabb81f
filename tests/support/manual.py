"""The pages of the manual."""

import os

from tests.support.containers import TOP


def assert_generated(page, table):
    """The page ends with this table. `make docs` rewrites it."""
    path = TOP / "docs" / page
    introduction = path.read_text().partition(table.partition("\n")[0])[0]
    if os.environ.get("BRIDGEWRIGHT_REWRITE_DOCS"):
        path.write_text(introduction + table)
    assert path.read_text() == introduction + table, "run: make docs"
