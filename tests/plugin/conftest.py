import pytest

from tests.support.plugin import assert_sanitizers_are_quiet


@pytest.fixture
async def rig(rig):
    yield rig
    await assert_sanitizers_are_quiet(rig)
