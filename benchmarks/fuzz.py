"""Coverage-guided fuzzing of the parsers. Needs `pip install atheris`.

python -m benchmarks.fuzz TARGET -max_total_time=60
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["bridges", "orchestrator"]):
    from tests.support.parsers import SEEDS, TARGETS


def main() -> None:
    name = sys.argv.pop(1)
    with tempfile.TemporaryDirectory() as corpus, contextlib.chdir(tempfile.gettempdir()):
        for number, seed in enumerate(SEEDS[name]):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, corpus], TARGETS[name])
        atheris.Fuzz()


if __name__ == "__main__":
    main()
