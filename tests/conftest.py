import gc
import logging
import os
import tempfile

import pytest
from hypothesis import HealthCheck, settings

from bridges.mosquitto import binary
from tests.support.commands import start_fork_server
from tests.support.needs import lacking
from tests.support.once import DIRECTORY_VARIABLE
from tests.support.rig import new_rig
from tests.support.sampling import beyond_the_sample

EVERYTHING = bool(os.environ.get("BRIDGEWRIGHT_TEST_EVERYTHING"))

_ANYWHERE = {"deadline": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("seeded", derandomize=True, max_examples=100 if EVERYTHING else 40, **_ANYWHERE)
settings.register_profile("long", derandomize=False, max_examples=5000, **_ANYWHERE)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        shared = tempfile.TemporaryDirectory(prefix="bridgewright-tests-")
        config.add_cleanup(shared.cleanup)
        os.environ[DIRECTORY_VARIABLE] = shared.name
    # OpenBLAS's idle threads spin, in each process that imports NumPy.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()


def pytest_collection_finish():
    """What was imported lives to the end, so the garbage collector need not visit it again and again."""
    gc.freeze()
    gc.set_threshold(20_000)
    gc.enable()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in beyond_the_sample(items):
        item.add_marker("combination")


def pytest_runtest_setup(item):
    if not EVERYTHING:
        if item.get_closest_marker("slow"):
            pytest.skip("it is slow, and is left to `make test-everything`")
        if item.get_closest_marker("combination"):
            pytest.skip("its parameters are tried in other combinations; this one is left to `make test-everything`")


@pytest.fixture(params=["2.0", "2.1"])
def version(request):
    return request.param


@pytest.fixture
def programs():
    """The Mosquitto of a version, or of the newest one."""

    def find(version=None):
        installed = {str(found): program for found, program in sorted(binary.installed().items())}
        if not installed or (version and version not in installed):
            lacking(f"Mosquitto {version or '2'} is not on PATH; see scripts/fetch-mosquitto")
        return installed[version or max(installed)]

    return find


@pytest.fixture
async def rig(programs, caplog):
    start_fork_server()
    for package in ("orchestrator", "bridges"):
        caplog.set_level(logging.INFO, package)
    async with new_rig(programs) as rig:
        yield rig
        for log in rig.sandbox.directory.glob("*.log"):  # pytest shows these for a test that has failed
            print(log.name, log.read_text(errors="replace")[-20_000:], sep="\n")
