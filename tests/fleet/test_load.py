import json
import re

import pytest

from orchestrator.fleet.document import Document
from orchestrator.fleet.load import load_fleet
from orchestrator.fleet.text import FleetError

BROKERS = """\
brokers:
  a: {datacenter: fra, address: "127.0.0.1:1"}
  b: {datacenter: iad, address: "127.0.0.1:2"}
  c: {datacenter: sin, address: "127.0.0.1:3"}
  d: {datacenter: sin, address: "127.0.0.1:4"}
"""
ALIAS_BOMB = "x-0: &l0 [a, a, a, a, a, a, a, a, a, a]\n"
ALIAS_BOMB += "".join(f"x-{n}: &l{n} [{', '.join([f'*l{n - 1}'] * 10)}]\n" for n in range(1, 10))
INLINE = {"fra": {"iad": 92, "sin": 160}, "iad": {"sin": 215.5}}


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, **options):
        (tmp_path / "fleet.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_fleet(tmp_path / "fleet.yaml", **options)

    return write_and_load


def mistakes(load, text, **options):
    with pytest.raises(FleetError) as caught:
        load(text, **options)
    return [(mistake.line, mistake.text) for mistake in caught.value.mistakes]


def test_every_mistake_is_reported_at_once_with_its_line_value_and_fix(load):
    text = """\
listen: nowhere
share: [a/#/b]
brokers:
  a:
    datacenter: fra
    adress: 127.0.0.1:1
    version: 1.6
    inbound: perhaps
  b: {datacenter: iad, address: "h:1", subscribes: x}
  c: {datacenter: iad, address: "H:1"}
latency: {fra: {iad: fast}}
"""
    expected = [
        (1, "listen: 'nowhere'.*host:port"),
        (2, r"share\[0\].*'a/#/b'.*# must be the last level"),
        (4, "brokers.a.address: is missing; add it"),
        (6, "brokers.a.adress: unknown key; did you mean address"),
        (7, '\'1.6\'.*write "2.0" or "2.1"'),
        (8, "'perhaps'.*true or false"),
        (9, "'x'.*write a list"),
        (10, "'H:1' is also that of b; list each broker once"),
        (11, "'fast' is not a round trip; write milliseconds"),
    ]
    found = mistakes(load, text)
    assert [line for line, _ in found] == [line for line, _ in expected]
    assert not [text for (_, text), (_, pattern) in zip(found, expected, strict=True) if not re.search(pattern, text)]


@pytest.mark.parametrize(
    ("text", "line", "advice"),
    [
        ("", 1, "not a fleet file"),
        ("- a", 1, "not a fleet file"),
        ("brokers: {}", 1, "at least one"),
        ("brokers:\n\ta: 1", 2, "spaces, not tabs"),
        ("share: [#]\n" + BROKERS, 1, 'write "#"'),
        ("share:\n  - #\n" + BROKERS, 2, 'write "#"'),
        (BROKERS + "  a: {}", 6, "already given on line 2"),
        ("share: [$SYS/#]\n" + BROKERS, 1, "never leaves a broker"),
        ("share: [{filter: a, datacenters: [ams]}]\n" + BROKERS, 1, "no broker is in 'ams'"),
        ("a: " + "[" * 5000, 1, "nest"),
        ("x-a: &a [*a]\n" + BROKERS, 1, "aliases expand"),
        (ALIAS_BOMB + BROKERS, 7, "aliases expand to more than 2,000,000 values"),
        ("Try this:\n```yaml\n" + BROKERS + "```\n", 2, "a Markdown code fence"),
        ("latency: {fra: {iad: #N/A}}\n" + BROKERS, 1, "a bare # starts a comment"),
        ("```\nlinger:\u00a0soon\n" + BROKERS + "```", 2, "linger: 'soon' will not do"),
        (f"{BROKERS}share: [zürich/#]".encode("cp1252"), 6, "Windows-1252; save the file as UTF-8"),
        (b"brokers:\n  \xff", 2, "save the file as UTF-8"),
        ("latency: {fra: {iad: 92, sin: 160}}\n" + BROKERS, 1, "no round trip for (iad, sin)"),
        (
            "security: {username: u, password: hunter2}\n" + BROKERS,
            1,
            "security.password: keep the secret out of this file",
        ),
        ("never_link: [[fra, ams]]\n" + BROKERS, 1, "neither a broker nor a data center"),
        ("latency: none.csv\n" + BROKERS, 0, "cannot be read"),
    ],
)
def test_a_mistake_is_placed_and_explained(load, text, line, advice):
    ((found_line, found),) = mistakes(load, text)
    assert (found_line, advice in found) == (line, True), found


def test_the_daemon_needs_more_than_a_plan_does(load):
    text = BROKERS.replace(':1"}', ':1", apply: {include_dir: missing, pid_file: p}}')
    assert load(text).brokers["a"].apply.include_dir.is_absolute()
    found = [text for _, text in mistakes(load, text, to_apply=True)]
    assert "'missing' is not a directory" in found[0]
    assert all("needs `apply`" in each for each in found[1:])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        (json.dumps(INLINE), None),
        ("t.json", json.dumps({"data": INLINE})),
        ("t.csv", ",fra,iad,sin\nfra,,92,160\niad,92,,215.5\nsin,160,215.5,\n"),
        ("t.csv", ",fra,iad,sin\nfra,,90,160\niad,94,,215.5\n"),
    ],
)
def test_a_latency_table_may_be_inline_json_or_csv(load, tmp_path, name, content):
    if content:
        (tmp_path / name).write_text(content)
    weights = load(f"latency: {name}\n{BROKERS}").weights
    assert [weights.of(*pair) for pair in ("ab", "ca", "bd", "cd")] == [92, 160, 215.5, 1]


def test_a_round_trip_between_brokers_outranks_that_of_their_data_centers(load):
    weights = load(f"latency: {json.dumps(INLINE | {'a': {'d': 7}})}\n{BROKERS}").weights
    assert (weights.of("a", "d"), weights.of("a", "c")) == (7, 160)


def test_yamls_traps_do_no_harm(load):
    broker = load("brokers: {010: {datacenter: no, address: h, version: 2.0, subscribes: [1.10, on]}}").brokers["010"]
    assert (broker.datacenter, str(broker.version), broker.subscribes) == ("no", "2.0", ("1.10", "on"))
    assert broker.address == ("h", 1883)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_from_windows_means_the_same(load, encoding):
    text = "share: [zürich/#]\n" + BROKERS
    assert load(text.replace("\n", "\r\n").encode(encoding)) == load(text)


def test_a_comment_line_may_be_in_any_code_page(load):
    assert list(load(f"# Zürich\n{BROKERS}".encode("cp1252")).brokers) == list("abcd")


PASTED = {
    "a no-break space after each key": lambda text: text.replace(": ", ":\u00a0"),
    "one before each colon": lambda text: text.replace(": ", "\u00a0: "),
    "one after each comma": lambda text: text.replace(", ", ",\u00a0"),
    "one at the end of each line": lambda text: text.replace("\n", "\u00a0\n"),
    "indentation with them": lambda text: text.replace("\n  ", "\n\u00a0\u00a0"),
    "a code fence": lambda text: f"\n```yaml\n{text}```\n\n",
    "a fence of tildes": lambda text: f"~~~\n{text}~~~",
}


@pytest.mark.parametrize("paste", PASTED)
def test_a_pasted_file_means_what_it_seems_to_and_its_topics_keep_their_spaces(load, paste):
    text = 'share: [a/#, b\u00a0c/#, "d:\u00a0e"]\nlinger: 5\n' + BROKERS
    fleet = load(PASTED[paste](text))
    assert fleet == load(text)
    assert [each.filter for each in fleet.share] == ["a/#", "b\u00a0c/#", "d:\u00a0e"]


def test_aliases_are_counted_before_any_is_expanded(load, monkeypatch):
    monkeypatch.delattr(Document, "_value")
    assert "aliases expand" in mistakes(load, ALIAS_BOMB + BROKERS)[0][1]
