"""Coverage-guided fuzzing of the parsers. Needs `pip install atheris`.

python -m benchmarks.fuzz TARGET -max_total_time=60
"""

import contextlib
import sys
import tempfile
import zlib
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["bridges", "orchestrator"]):
    from tests.support.parsers import PARSERS

_HARMLESS_ONE_IN = 16  # that check parses every sample, so it would take most of the time


def main() -> None:
    parser = PARSERS[sys.argv.pop(1)]
    parser.assert_reads_samples()  # a parser that rejects everything would survive any input

    def try_input(data: bytes) -> None:
        parser.read(data)
        place, turn = divmod(zlib.crc32(data), _HARMLESS_ONE_IN)
        if turn == 0:
            parser.assert_ignores_harmless_damage(place, data.decode(errors="ignore"))

    with tempfile.TemporaryDirectory() as corpus, contextlib.chdir(tempfile.gettempdir()):
        for number, sample in enumerate(parser.samples):
            Path(corpus, str(number)).write_bytes(sample)
        atheris.Setup([*sys.argv, corpus], try_input)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
