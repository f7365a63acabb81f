"""Docker, for the tests that need it. Each removes what it has made."""

import contextlib
import secrets
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support.needs import lacking

TOP = Path(__file__).parents[2]


def docker(*arguments, **options):
    return subprocess.run(["docker", *arguments], capture_output=True, text=True, check=True, **options).stdout.strip()


@contextlib.contextmanager
def stand_ins(*kinds):
    """The tags of images that stand in for the official ones."""
    if not shutil.which("docker") or subprocess.run(["docker", "info"], capture_output=True).returncode:
        lacking("Docker cannot be used here, so the docker driver and the compose lab are left out")
    if missing := [kind for kind in kinds if "-" in kind and not (TOP / ".tools" / kind.split("-")[1]).exists()]:
        lacking(f"{missing[0]} has not been fetched; see scripts/fetch-mosquitto")
    tags = [f"bridgewright-test-{kind}:{secrets.token_hex(4)}" for kind in kinds]
    try:
        with ThreadPoolExecutor() as pool:
            list(
                pool.map(
                    subprocess.check_call,
                    ([TOP / "scripts/build-stand-in", *each] for each in zip(kinds, tags, strict=True)),
                )
            )
        yield tags
    finally:
        subprocess.run(["docker", "rmi", "--force", *tags], capture_output=True)
