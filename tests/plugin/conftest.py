import pytest

from tests.support.plugin import assert_sanitizers_are_quiet, library


@pytest.fixture
async def rig(rig):
    yield rig
    await assert_sanitizers_are_quiet(rig)


@pytest.fixture
def prebuilt(tmp_path_factory, monkeypatch):
    """The command's compiler hands over the library that this run has compiled already."""
    (built := tmp_path_factory.mktemp("prebuilt") / "plugin.so").write_bytes(library())
    monkeypatch.setenv("CC", f"sh -c 'for output; do :; done; cp {built} \"$output\"' cc")
