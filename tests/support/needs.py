"""What a test does when the machine lacks something."""

import os

import pytest


def lacking(what):
    """Skips, which the summary reports with this reason. Where nothing may be left out, fails."""
    (pytest.fail if os.environ.get("BRIDGEWRIGHT_TEST_EVERYTHING") else pytest.skip)(what)
