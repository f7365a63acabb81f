"""The page for developers names files that exist, and its ways through the code go forward."""

import re
from itertools import groupby
from pathlib import Path

from tests.support.containers import TOP

PAGE = (TOP / "docs/architecture.md").read_text()


def test_every_path_exists():
    paths = re.findall(r"`((?:\w+/)+\w+\.(?:py|c))`", PAGE)
    assert paths
    assert [path for path in paths if not (TOP / path).exists() and not (TOP / "orchestrator" / path).exists()] == []


def test_within_a_turn_no_way_goes_back_to_a_folder():
    turns = []
    for turn, path in re.findall(r"^\|([^|`]*)\| `(\S+)` \|", PAGE.partition("## Four ways")[2], re.MULTILINE):
        turns += [[]] if turn.strip() else []
        turns[-1].append(Path(path).parent)
    assert len(turns) > 12
    for folders in turns:
        assert len(list(groupby(folders))) == len(set(folders)), folders
