"""Larger inputs that do not ship with the project. BRIDGEWRIGHT_REFERENCE names a directory of them."""

import os
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"


def reference_files(pattern):
    directory = os.environ.get("BRIDGEWRIGHT_REFERENCE")
    return sorted(Path(directory).glob(pattern)) if directory else []
