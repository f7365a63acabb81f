"""Each parser, with what must hold of it on any bytes, samples with their correct results, and harmless damage.

A parser here returns what it has read as plain values, or REJECTED.
"""

import contextlib
import gzip
import io
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from bridges.address import Address
from bridges.connection import Connection, Mode, Protocol
from bridges.mosquitto import dump, loglines
from bridges.mosquitto.generated.config import broker_file
from bridges.mosquitto.generated.readback import ConfigError, read_connections
from bridges.mosquitto.handwritten.summary import read_handwritten
from bridges.topics.filters import fault, split_shared
from orchestrator.cli.installing.adopt import import_
from orchestrator.cli.output import Format
from orchestrator.errors import BadInputError
from orchestrator.fleet.load import load_fleet
from orchestrator.observe.broker.demand import Demand, Rules
from orchestrator.observe.broker.table import Counts, Table
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import UnmanagedBridge, View
from tests.support.fleets import fleet_of

REJECTED = "rejected"
_TOPICS = {b"+": "M/subscribe", b"-": "M/unsubscribe", b"E": "E"}
_FLEET = fleet_of({"a": ["#"], "b": []})


def _routable_subscriptions(table):
    assert len(table) == len(list(table))
    demand = Demand(Rules(0))
    demand.add(table, 0)
    assert not any(fault(split_shared(topic_filter)[1]) for topic_filter in demand.filters)
    return set(table)


def log(data):
    """A line's first byte picks its log topic. A line of two bytes is the broker's two counts."""
    table = Table()
    for line in data.split(b"\n"):
        if event := loglines.parse(loglines.LOG_ROOT + _TOPICS.get(line[:1], "N"), line[1:1000], 1):
            table.apply(event)
        elif len(line) == 2:
            table.audit(Counts(line[0] % 4, line[1] % 4))
    return _routable_subscriptions(table)


def subscription_dump(data):
    table = Table()
    table.adopt(dump.parse(b"\n      $m (us, 1)\n" + data + b"\n      $m (us, 1)\n", "$m"), any_shared=True)
    return _routable_subscriptions(table)


def config(data):
    """Our connections, then the options and the bridges that an operator wrote."""
    text, ours = data.decode(errors="surrogateescape"), REJECTED
    with contextlib.suppress(ConfigError):
        ours = read_connections(text, Mode.RELOAD)
    theirs = read_handwritten({"f": text}, whole=True)
    if theirs.bridges:
        make_plan(_FLEET, View(unmanaged=tuple(UnmanagedBridge("a", ("b",), bridge) for bridge in theirs.bridges)))
    return ours, theirs.options, [(bridge.name, bridge.addresses, bridge.topics) for bridge in theirs.bridges]


def imported_config(data):
    with _files(conf=data) as directory, contextlib.redirect_stdout(io.StringIO()):
        try:
            import_([f"a={directory}/conf"], ["b=h:1"], directory / "out", Format.TEXT)
        except BadInputError:
            return REJECTED
        fleet = load_fleet(directory / "out")
    return {name: (broker.address, broker.subscribes) for name, broker in fleet.brokers.items()}


def fleet_file(data):
    if not (fleet := _load(fleet=data)):
        return REJECTED
    return {
        "listen": fleet.listen,
        "share": [(share.filter, share.datacenters, share.bounds.hops) for share in fleet.share],
        "never_link": fleet.never_link,
        "round trip": max(map(max, fleet.weights.between)),
        "brokers": {
            name: (broker.datacenter, broker.address, broker.subscribes, broker.apply and broker.apply.restart_command)
            for name, broker in fleet.brokers.items()
        },
    }


def latency_table(data):
    """The round trip between two brokers. Their names are 1 and 2, as in a table that has only numbers."""
    brokers = b"{1: {datacenter: fra, address: a}, 2: {datacenter: iad, address: b}}"
    fleet = _load(fleet=b"latency: table\nbrokers: " + brokers, table=data)
    return round(fleet.weights.of("1", "2"), 6) if fleet else REJECTED


def _load(**contents):
    with _files(**contents) as directory:
        try:
            fleet = load_fleet(directory / "fleet")
        except BadInputError:
            return None
    assert all(0 < weight < math.inf for row in fleet.weights.between for weight in row)
    return fleet


@contextlib.contextmanager
def _files(**contents):
    with tempfile.TemporaryDirectory() as directory:
        for name, data in contents.items():
            Path(directory, name).write_bytes(data)
        yield Path(directory)


def _with_line(data, place, line):
    lines = data.split(b"\n")
    lines.insert(place % (len(lines) + 1), line.encode())
    return b"\n".join(lines)


def _with_comment(data, place, text):
    return _with_line(data, place, f"# note: {text}")


def _with_another_client(data, place, text):
    client = f"other {text}"
    visit = f"N1: New client connected from ::1:9 as {client} (p2, c1, k0).\nN1: Client {client} disconnected."
    return _with_line(data, place, visit)


def _with_log_line_anywhere(data, place, text):
    place %= len(data) + 1
    return data[:place] + f"1797645683: {text}\n".encode() + data[place:]


def _saved_differently(data, place, _):
    text = data.decode()
    ways = [text.encode("utf-8-sig"), text.encode("utf-16"), gzip.compress(data), data.replace(b"\n", b"\r\n")]
    return [*ways, data + b"\n\n"][place % 5]


class Parser(NamedTuple):
    read: Callable[[bytes], object]
    damage_harmlessly: Callable[[bytes, int, str], bytes]  # given any place, and any printable text
    samples: dict[bytes, object]  # each with its correct result

    def assert_reads_samples(self):
        for sample, result in self.samples.items():
            assert self.read(sample) == result, sample

    def assert_ignores_harmless_damage(self, place, text):
        printable = "".join(filter(str.isprintable, text[:100]))
        for sample, result in self.samples.items():
            damaged = self.damage_harmlessly(sample, place, printable)
            assert self.read(damaged) == result, damaged


_CONNECTION = Connection("a", "b", Address("h", 1), ("x y",), ("x y", "z"), Protocol.V5_DURABLE, Mode.RELOAD)
_LOGS = {
    b"N1: New client connected from 127.0.0.1:5 as my id (p2, c1, k0, u'al').\n+1: my id 1 a/+/b\n"
    b"+1: my id 0 $share/g/s/#\n-1: my id a/+/b\n01\nN1: Client my id disconnected, not authorised.\n"
    b"N1: New client connected from 127.0.0.1:6 as c (p2, c0, k0).\n+1: c 1 old\n"
    b"E1: Client c already connected, closing old connection.\n"
    b"N1: New client connected from 127.0.0.1:7 as c (p2, c1, k0).\n+1: c 1 new\n"
    b"N1: New client connected from 127.0.0.1:8 as d (p2, c1, k0).\n+1: d 1 gone\n"
    b"N1: Bad socket read/write on client d: x": {("my id", "$share/g/s/#"), ("c", "new")},
    b"N1: New client connected from 127.0.0.1:5 as kept (p4, c0, k0).\n+1: kept 1 a\n"
    b"N1: Client kept [127.0.0.1:5] disconnected: exceeded timeout.\n"
    b"N1: New client connected from 127.0.0.1:6 as c (p5, c1, k0).\n+1: c 2 b\n"
    b"N1: Client c [127.0.0.1:6] disconnected.\nN1: Expiring client c due to timeout.": {("kept", "a")},
}
_DUMPS = {
    b"    \n      \n        a\n          +\n            b (clean, 1) (pers, 2)\n        tr\n           (clean, 1)\n"
    b"    $share\n      $share\n        g\n          x (c, 0)\n    \n      \n        sh\n          clean": {
        *(("clean", "a/+/b"), ("pers", "a/+/b"), ("clean", "tr/")),
        *(("c", "$share/g/x"), ("", "$share/?/sh/clean")),
    }
}
_HANDWRITTEN_TOPICS = ("both", 0, "a/", "b/"), ("in", 2, "a b/#", "c/a b/#"), ("out", 0, "#", "#")
_CONFIGS = {
    broker_file("a", [_CONNECTION], {}, probes=True).encode(): ([_CONNECTION], {}, []),
    b'max_qos 1\nconnection c\naddresses h:1 [::1]:2 # x\ntopic "" both 0 a/ b/\ntopic "a b/#" in 2 "" c/\ntopic #': (
        REJECTED,
        {"max_qos": "1", "reload_hazard": "true"},
        [("c", (("h", 1), ("::1", 2)), _HANDWRITTEN_TOPICS)],
    ),
}
_IMPORTS = {
    b'listener 1 x\npid_file /p\nconnection c\naddress h:1 i\ntopic a/+/c both 2\ntopic "a b/#" in 1 "" c/\n'
    b"connection d\naddress h:1\ntry_private false\ntopic a/b/# both\ntopic $x/#": {
        "a": (("a", 1), ("a/+/c", "a/b/#")),
        "b": (("h", 1), ("$x/#", "a/+/c", "a/b/#")),
    }
}
_FLEETS = {
    b"listen: '[::1]:1'\nlatency: {x: {no: 2.5}}\nshare: ['a/#', {filter: b, datacenters: [x], bounds: {hops: 2}}]\n"
    b"x-b: &b {datacenter: x, version: 2.0}\nnever_link: [[a, no]]\nsecurity: {username: u, password: {env: P}}\n"
    b"brokers:\n  a: {<<: *b, address: 'a:1', subscribes: [$share/g/a], publishes: [], inbound: false}\n"
    b"  b:\n    datacenter: no\n    address: b\n    apply: {mode: relay, restart_command: 'a \"b\"'}\n": {
        "listen": ("::1", 1),
        "share": [("a/#", None, None), ("b", {"x"}, 2)],
        "never_link": (("a", "no"),),
        "round trip": 2.5,
        "brokers": {"a": ("x", ("a", 1), ("$share/g/a",), None), "b": ("no", ("b", 1883), (), ("a", "b"))},
    }
}
_LATENCY_TABLES = {
    b'Title\n\n;fra;iad\nFRA;0;"1.092,5 ms"\niad;9e1;\n': (1092.5 + 90) / 2,
    b"src,dst,rtt (us),note\nfra,iad,92,x\n": 0.092,
    b'{"data": {"fra": {"iad": 92, "fra": null}}}': 92,
    b"topology E2EGraph\n1,2 5\n": 5,
    b"0 7\n7 0\n": 7,
}
PARSERS = {
    "log": Parser(log, _with_another_client, _LOGS),
    "dump": Parser(subscription_dump, _with_log_line_anywhere, _DUMPS),
    "config": Parser(config, _with_comment, _CONFIGS),
    "import": Parser(imported_config, _with_comment, _IMPORTS),
    "fleet": Parser(fleet_file, _with_comment, _FLEETS),
    "latency": Parser(latency_table, _saved_differently, _LATENCY_TABLES),
}
