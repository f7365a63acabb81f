"""What must hold of each parser on any bytes, and samples for a fuzzer to start from."""

import contextlib
import io
import math
import tempfile
from pathlib import Path

from bridges.address import Address
from bridges.connection import Connection, Mode, Protocol
from bridges.mosquitto import dump, loglines
from bridges.mosquitto.config import broker_file
from bridges.mosquitto.handwritten import read_handwritten
from bridges.mosquitto.readback import ConfigError, read_connections
from bridges.topics.filters import fault, split_shared
from orchestrator.cli.adopt import import_configs
from orchestrator.cli.output import Format
from orchestrator.discovery.demand import Demand, Rules
from orchestrator.discovery.table import Counts, Table
from orchestrator.errors import BadInputError
from orchestrator.fleet.load import load_fleet
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import Foreign, View
from tests.support.fleets import fleet_of

_TOPICS = {b"+": "M/subscribe", b"-": "M/unsubscribe", b"E": "E"}
_FLEET = fleet_of({"a": ["#"], "b": []})


def _assert_routable(table):
    assert len(table) == len(list(table))
    demand = Demand(Rules(0))
    demand.add(table, 0)
    assert not any(fault(split_shared(each)[1]) for each in demand.filters)


def log(data):
    table = Table()
    for line in data.split(b"\n"):
        if event := loglines.parse(loglines.LOG_ROOT + _TOPICS.get(line[:1], "N"), line[1:1000], 1):
            table.apply(event)
        elif len(line) == 2:
            table.audit(Counts(line[0] % 4, line[1] % 4))
    _assert_routable(table)


def subscription_dump(data):
    table = Table()
    table.adopt(dump.parse(b"\n    $m\n" + data + b"\n    $m\n", "$m"), any_shared=True)
    _assert_routable(table)


def config(data):
    text = data.decode(errors="surrogateescape")
    with contextlib.suppress(ConfigError):
        read_connections(text, Mode.RELOAD)
    if bridges := read_handwritten({"f": text}, whole=True).bridges:
        make_plan(_FLEET, View(foreign=tuple(Foreign("a", ("b",), each) for each in bridges)))


def imported_config(data):
    with _files(conf=data) as directory, contextlib.redirect_stdout(io.StringIO()):
        try:
            import_configs([f"a={directory}/conf"], ["b=h:1"], directory / "out", Format.TEXT)
        except BadInputError:
            return
        load_fleet(directory / "out")


def fleet_file(data, **others):
    with _files(fleet=data, **others) as directory, contextlib.suppress(BadInputError):
        weights = load_fleet(directory / "fleet").weights
        assert all(0 < each < math.inf for row in weights.between for each in row)


def latency_table(data):
    brokers = b"{a: {datacenter: fra, address: a}, b: {datacenter: iad, address: b}}"
    fleet_file(b"latency: table\nbrokers: " + brokers, table=data)


@contextlib.contextmanager
def _files(**contents):
    with tempfile.TemporaryDirectory() as directory:
        for name, data in contents.items():
            Path(directory, name).write_bytes(data)
        yield Path(directory)


TARGETS = {
    "log": log,
    "dump": subscription_dump,
    "config": config,
    "import": imported_config,
    "fleet": fleet_file,
    "latency": latency_table,
}
_CONNECTION = Connection("a", "b", Address("h", 1), ("x y",), ("x y", "z"), Protocol.V5_DURABLE, Mode.RELOAD)
SEEDS = {
    "log": [
        b"N1: New client connected from 127.0.0.1:5 as my id (p2, c1, k0, u'al').\n+1: my id 1 a/+/b\n"
        b"+1: my id 0 $share/g/s/#\n-1: my id a/+/b\n10\nE1: Client my id already connected, closing old connection.\n"
        b"N1: Client my id [127.0.0.1:5] disconnected: exceeded timeout.\nN1: Expiring client c due to timeout.\n"
        b"N1: Client c disconnected, not authorised.\nN1: Bad socket read/write on client c: x"
    ],
    "dump": [
        b"    \n      \n        a\n          +\n            b (clean, 1) (pers, 2)\n        tr\n           (clean, 1)\n"
        b"    $share\n      $share\n        g\n          x (c, 0)\n    \n      \n        sh\n          clean"
    ],
    "config": [
        broker_file("a", [_CONNECTION], {}, probes=True).encode(),
        b'max_qos 1\nconnection c\naddresses h:1 [::1]:2 # x\ntopic "" both 0 a/ b/\ntopic "a b/#" in 2 "" c/\ntopic #',
    ],
    "import": [
        b'listener 1 x\npid_file /p\nconnection c\naddress h:1 i\ntopic a/+/c both 2\ntopic "a b/#" in 1 "" c/\n'
        b"connection d\naddress h:1\ntry_private false\ntopic a/b/# both\ntopic $x/#"
    ],
    "fleet": [
        b"listen: '[::1]:1'\nlatency: {x: {no: .5}}\nshare: ['a/#', {filter: b, datacenters: [x], bounds: {hops: 2}}]\n"
        b"x-b: &b {datacenter: x, version: 2.0}\nnever_link: [[a, no]]\nsecurity: {username: u, password: {env: P}}\n"
        b"brokers:\n  a: {<<: *b, address: 'a:1', subscribes: [$share/g/a], publishes: [], inbound: false}\n"
        b"  b:\n    datacenter: no\n    address: b\n    apply: {mode: relay, restart_command: 'a \"b\"'}\n"
    ],
    "latency": [
        b'Title\n\n;fra;iad\nFRA;0;"1.092,5 ms"\niad;9e1;\n',
        b"src,dst,rtt (us),note\nfra,iad,92,x\n",
        b'{"data": {"fra": {"iad": 92, "fra": null}}}',
        b"topology E2EGraph\n1,2 5\n",
        b"0 1\n1 0\n",
    ],
}
