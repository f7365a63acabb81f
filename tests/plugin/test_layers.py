"""The plugin's C has no circle among its files."""

import graphlib
import re

from bridges.plugin.build import SOURCES

TEXTS = {path: path.read_text() for path in SOURCES.rglob("*.[ch]")}


def test_no_file_includes_one_that_depends_on_it():
    """A header and its source count as one file."""
    needs = {path.stem: set() for path in TEXTS}
    for path, text in TEXTS.items():
        needs[path.stem] |= set(re.findall(r'#include "(?:\w+/)?(\w+)\.h"', text)) - {path.stem}
    assert "arriving" in needs["entry"]
    graphlib.TopologicalSorter(needs).prepare()


def test_a_function_is_declared_only_by_the_header_of_the_file_that_has_it():
    """So a call needs an include, and the calls have no circle either. The broker's own functions are the exception."""
    declared = [
        (path, name)
        for path, text in TEXTS.items()
        for name in re.findall(r"^(?!typedef|static)\w[\w *]*?(\w+)\([^{;]*\);", text, re.MULTILINE)
        if path.name != "broker.h"
    ]
    assert "message_arrives" in dict(declared).values()
    for path, name in declared:
        assert path.suffix == ".h", f"{path.name} declares {name}"
        assert re.search(rf"^\w.*\b{name}\([^;]*\) {{", TEXTS[path.with_suffix(".c")], re.MULTILINE), name
