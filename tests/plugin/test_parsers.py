"""The plugin's parsers, its table of stamps and its channel matcher, on seeded inputs."""

import random
import struct
import subprocess
from pathlib import Path

from bridges.plugin.build import SOURCES
from bridges.plugin.routing_table import LinkRoutes, RoutingTable
from bridges.plugin.survey import deleted_question, list_question, sums_question
from tests.support.plugin import SANITIZED, need_a_compiler

STAMP, NUMBERS, PARTS, ROUTING_TABLE, STATE, ANNOUNCEMENT, CHANNELS, SURVEY = (
    bytes([each]) for each in range(8)
)  # as in fuzz.c
FILES = ("base/[cmst]*.c", "memory/*.c", "rules/announcements.c", "rules/clients.c", "disk/state.c")
RULES = LinkRoutes(frozenset(("a/b", "r/#")), ("#",), ("r/+",))
FULL = RoutingTable(
    2_000, ("u",), 1, True, True, ("a/+", "b/#"), {"bridgewright:a:b:1": RULES, "bridgewright:a:c:1": RULES}
)
SAMPLES = [
    *((STAMP, b"1" + b"0123456789abcdef" + b"deadbeef" + b"1f" + clock) for clock in (b"", b"@5f", b"=5f")),
    *((STAMP, b"2" + b"09azAZ-" + b"_z" + b"1Z" + clock) for clock in (b"", b"@5Z", b"=5Z")),
    *((PARTS, b"|".join(FULL.parts(limit))) for limit in (0, 2_000)),
    (ROUTING_TABLE, b"sender\n" + FULL.text()),
    (ANNOUNCEMENT, b"27a75a450812be6b 100"),  # of the one client in fuzz.c
    *((SURVEY, question) for question in (sums_question(64), list_question(1, 99, range(0, 512, 2), 512))),
    (SURVEY, deleted_question(3)),
]
SPLICES = [b"", b"\0", b" ", b"\n", b"0", b"f", b"/", b"#", b"|", b"f" * 20, b"9" * 290]


def inputs(chance):
    for kind, sample in SAMPLES:
        yield kind + sample
        for _ in range(300):
            place = chance.randrange(len(sample))
            yield kind + sample[:place] + chance.choice(SPLICES) + sample[place + chance.choice((0, 1, 1, 9, 999)) :]
    for kind, count in {
        STAMP: 50,
        NUMBERS: 100,
        PARTS: 50,
        ROUTING_TABLE: 50,
        STATE: 50,
        ANNOUNCEMENT: 50,
        CHANNELS: 3_000,
        SURVEY: 50,
    }.items():
        for _ in range(count):
            yield kind + chance.randbytes(chance.randrange(chance.choice((12, 200))))


def test_no_input_breaks_them_and_they_agree_with_plain_ones(tmp_path):
    need_a_compiler()
    sources = [Path(__file__).with_name("fuzz.c"), *(path for pattern in FILES for path in SOURCES.glob(pattern))]
    subprocess.run(["cc", "-DONE_BY_ONE", *SANITIZED, f"-I{SOURCES}", *sources, "-o", tmp_path / "fuzz"], check=True)
    made = list(inputs(random.Random(1)))
    stream = b"".join(struct.pack("H", len(each)) + each for each in made)
    result = subprocess.run([tmp_path / "fuzz"], input=stream, capture_output=True)
    assert (result.returncode, result.stdout) == (0, b"%d\n" % len(made)), result.stderr.decode()
