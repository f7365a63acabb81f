import pytest

from tests.support.plugin import assert_sanitizers_are_quiet


@pytest.fixture
async def rig(rig):
    yield rig
    await assert_sanitizers_are_quiet(rig)


@pytest.fixture(params=["relay", "reload"])
def either_mode(request):
    """A link is a relay, or else a bridge inside one of its brokers."""
    if request.param == "reload":
        request.getfixturevalue("reload_mode")
