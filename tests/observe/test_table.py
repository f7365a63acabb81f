"""How the table reads log lines that are rare, ambiguous or cut."""

import random
from dataclasses import dataclass, field

import pytest

from bridges.mosquitto import loglines
from bridges.mosquitto.dump import Dump
from orchestrator.observe.broker import table as table_module
from orchestrator.observe.broker.demand import Demand, Rules
from orchestrator.observe.broker.table import Counts, Table, TableState


def feed(table, line):
    topic, _, text = line.partition(" ")
    topic = {"+": "M/subscribe", "-": "M/unsubscribe"}.get(topic, topic)
    if event := loglines.parse(loglines.LOG_ROOT + topic, f"1797645683: {text}".encode()[:999], 1):
        table.apply(event)


def table_after(*lines):
    table = Table()
    for line in lines:
        feed(table, line)
    return table


def connected(client, flags="p2, c1", port=1):
    return f"N New client connected from 127.0.0.1:{port} as {client} ({flags}, k60)."


@pytest.mark.parametrize(
    "ending",
    [
        "Client c disconnected.",
        "Client c closed its connection.",
        "Client c has exceeded timeout, disconnecting.",
        "Client c disconnected due to malformed packet.",
        "Bad socket read/write on client c: Broken pipe",
        "Client c [127.0.0.1:1] disconnected.",
        "Client c [127.0.0.1:1] disconnected: exceeded timeout.",
    ],
)
def test_a_clean_session_ends_with_its_connection_and_a_persistent_one_does_not(ending):
    assert not list(table_after(connected("c"), "+ c 1 a", f"N {ending}"))
    assert list(table_after(connected("c", "p2, c0"), "+ c 1 a", f"N {ending}")) == [("c", "a")]


@pytest.mark.parametrize(
    "refusal", ["Client c disconnected, not authorised.", "Client c [127.0.0.1:2] disconnected: not authorised."]
)
def test_a_refused_login_does_not_end_the_live_clients_session(refusal):
    assert list(table_after(connected("c"), "+ c 1 a", f"N {refusal}")) == [("c", "a")]


def test_the_late_end_of_a_connection_that_was_taken_over_removes_nothing():
    takeover = "E Client c already connected, closing old connection."
    lines = connected("c"), takeover, connected("c", port=2), "+ c 1 a", "N Client c closed its connection."
    assert list(table_after(*lines)) == [("c", "a")]


def test_only_the_count_tells_whether_an_mqtt5_session_ended():
    lines = [connected(client, "p5, c1") for client in "cd"] + ["+ c 1 a", "+ d 1 b"]
    table = table_after(*lines, "N Client c disconnected.", "N Client d disconnected.")
    assert table.audit(Counts(3, 0)) is TableState.INCOMPLETE
    assert table.audit(Counts(1, 0)) is TableState.UNCERTAIN
    assert len(table) == 2
    assert table.audit(Counts(0, 0)) is TableState.VERIFIED
    assert len(table) == 0


def test_an_ambiguous_line_adds_every_reading_and_removes_none():
    lines = connected("v"), connected("v 0"), "+ v 0 0 x/y"
    assert set(table_after(*lines)) == {("v", "0 x/y"), ("v 0", "x/y")}
    assert len(table_after(*lines, "- v 0 x/y")) == 2


def test_a_line_that_was_cut_is_widened_to_its_last_whole_level():
    assert list(table_after(connected("c"), "+ c 1 a/b/" + "é" * 600)) == [("c", "a/b/#")]


def test_after_a_gap_an_equal_count_proves_nothing():
    table = table_after(connected("c"), "+ c 1 a")
    assert table.audit(Counts(1, 0)) is TableState.VERIFIED
    table.lose_track()
    assert table.audit(Counts(1, 0)) is TableState.UNCERTAIN


@pytest.mark.parametrize(
    "client",
    ["c been", "c disconnected", "c [127.0.0.1:9]", "c (p2, c1, k0, u'x", "c" * 925, "c" * 980],
    ids=lambda client: client if len(client) < 50 else f"{len(client)} bytes",
)
@pytest.mark.parametrize("ending", ["disconnected.", "[127.0.0.1:1] disconnected: connection closed by client."])
def test_a_client_that_has_left_leaves_no_session_whatever_its_id(client, ending):
    table = table_after(connected(client), f"+ {client} 1 a", f"N Client {client} {ending}")
    assert table.audit(Counts(0, 0)) is TableState.VERIFIED
    assert not list(table.clients())


@pytest.mark.parametrize(
    "line",
    [
        "N Client c [127.0.0.1:1] disconnected.",
        "N Client c disconnected: x connected with too large Will payload",
        connected("c (p2, c1, k0, u'" + "x" * 999),
        "- c 0 a",
    ],
    ids=["address", "will", "cut connect", "unsubscribe"],
)
def test_a_line_about_a_client_with_a_similar_id_removes_no_subscription(line):
    others = connected("c [127.0.0.1:1]", port=2), connected("c 0", port=3)
    assert ("c", "0 a") in set(table_after(connected("c"), "+ c 1 0 a", *others, line))


def test_a_known_client_decides_how_a_line_is_read():
    table = table_after(connected("sensor 1 hall"), "+ sensor 1 hall 0 a")
    assert (list(table), table.audit(Counts(1, 0))) == ([("sensor 1 hall", "a")], TableState.VERIFIED)


IMITATIONS = [
    *(" 0", " 1 a/b", " a", " been", " disconnected", " disconnected.", " disconnected: x", " closed its connection."),
    *(" (p2, c1, k0, u'", " (p5, c0, k60, u'x", " (p2, c1, k0).", "').", ": ", " due to timeout.", " [127.0.0.1:1]"),
    *(" already connected, closing old connection.", " [127.0.0.1:2]", " disconnected, not authorised."),
]
ENDINGS = {
    "2.0": [
        *("Client {} disconnected.", "Client {} closed its connection.", "Client {} disconnected: Broken pipe."),
        *("Client {} has exceeded timeout, disconnecting.", "Client {} been disconnected by administrative action."),
        "Client {} disconnected due to QoS too high or retain not supported.",
        "Bad socket read/write on client {}: Invalid arguments provided.",
    ],
    "2.1": [
        *("Client {} [{}] disconnected.", "Client {} [{}] disconnected: connection closed by client."),
        "Client {} [{}] disconnected: bad socket read/write: Broken pipe",
        "Client {} [{}] disconnected: used disallowed feature (QoS too high, retain not supported).",
    ],
}


@dataclass
class ModelSession:
    port: int | None  # None while its client is away
    persistent: bool
    filters: set = field(default_factory=set)


class ModelBroker:
    """Random clients on a broker that logs to a table in one version's words."""

    def __init__(self, version, seed):
        self.version, self.chance = version, random.Random(seed)
        self.table, self.sessions = Table(), {}
        self.cut_off = set()  # subscriptions that no line has shown in full
        self.long_names = seed % 2

    def name(self):
        name = self.chance.choice(["c", "d", "<unknown>", f"c{self.chance.randrange(1000)}"])
        name += "".join(self.chance.choices(IMITATIONS, k=self.chance.choice([0, 0, 1, 1, 2])))
        if self.long_names and self.chance.random() < 0.15:
            name += self.chance.choice(["x", "xé"]) * 1100
            name = name.encode()[: self.chance.randrange(850, 1020)].decode(errors="ignore")
        return name

    def online(self):
        return [client for client, session in self.sessions.items() if session.port]

    def subscriptions(self):
        return {(client, topic_filter) for client, session in self.sessions.items() for topic_filter in session.filters}

    def free_port(self):
        taken = {session.port for session in self.sessions.values()}
        return next(port for port in range(1, 10_000) if port not in taken)

    def log(self, line):
        feed(self.table, line)

    def connect(self, client):
        port, old = self.free_port(), self.sessions.get(client)
        clean, mqtt5 = self.chance.random() < 0.7, self.chance.random() < 0.3
        if old and self.version == "2.1":
            self.log(f"N Client {client} [127.0.0.1:{old.port or 0}] disconnected: session taken over.")
        elif old and old.port:
            self.log(f"E Client {client} already connected, closing old connection.")
        protocol = 5 if mqtt5 else {"2.0": 2, "2.1": 4}[self.version]
        user = self.chance.choice(["", f", u'{self.name()}'"])
        self.log(f"N New client connected from 127.0.0.1:{port} as {client} (p{protocol}, c{clean:d}, k60{user}).")
        kept = old.filters if old and old.persistent and not clean else set()
        self.sessions[client] = ModelSession(port, self.chance.random() < 0.3 if mqtt5 else not clean, kept)
        if old and old.port and self.version == "2.0" and self.chance.random() < 0.3:
            self.log(f"N Client {client} closed its connection.")  # as a WebSocket that was taken over does

    def refuse(self, client):
        if self.version == "2.0":
            self.log(f"N Client {client} disconnected, not authorised.")
            self.log("N Client <unknown> closed its connection.")
        else:
            self.log(f"N Client {client} [127.0.0.1:{self.free_port()}] disconnected: not authorised.")

    def topic_filter(self):
        return self.chance.choice(["a", "b", "a/b", "0 a", "a b", "a/b 1 a", "a 0 b"])

    def subscribe(self, client):
        topic_filter = self.topic_filter()
        line = f"{client} {self.chance.randrange(2)} {topic_filter}"
        self.sessions[client].filters.add(topic_filter)
        if len(f"1797645683: {line}".encode()) >= loglines.MAX_LINE_BYTES:
            self.cut_off.add((client, topic_filter))
        self.log(f"+ {line}")

    def unsubscribe(self, client):
        topic_filter = self.topic_filter()
        self.sessions[client].filters.discard(topic_filter)
        self.log(f"- {client} {topic_filter}")

    def disconnect(self, client):
        session = self.sessions[client]
        self.log("N " + self.chance.choice(ENDINGS[self.version]).format(client, f"127.0.0.1:{session.port}"))
        session.port = None
        if not session.persistent:
            del self.sessions[client]

    def expire(self, client):
        del self.sessions[client]
        self.log(f"N Expiring client {client} due to timeout.")

    def step(self):
        online = self.online()
        away = [client for client in self.sessions if client not in online]
        actions = [(self.connect, [self.name()]), (self.connect, list(self.sessions)), (self.expire, away)]
        actions += [(each, online) for each in (self.subscribe, self.unsubscribe, self.disconnect, self.refuse)]
        action, clients = self.chance.choices(actions, [4, 1, 1, 4, 2, 3, 1])[0]
        if clients:
            action(self.chance.choice(clients))

    def audit(self):
        return self.table.audit(Counts(len(self.subscriptions()), 0))


@pytest.mark.parametrize("most_untracked", [3, table_module.MOST_UNTRACKED_IDS])
def test_any_clients_leave_no_sessions_behind_and_lose_no_subscription(version, most_untracked, monkeypatch):
    monkeypatch.setattr(table_module, "MOST_UNTRACKED_IDS", most_untracked)
    for seed in range(150):
        broker = ModelBroker(version, seed)
        table = broker.table
        for _ in range(200):
            broker.step()
            real = broker.subscriptions()
            if broker.chance.random() < 0.3 and broker.audit() is TableState.VERIFIED:
                assert set(table) == real, seed
                assert set(table.clients()) <= broker.sessions.keys(), seed
            assert real - broker.cut_off <= set(table), seed
            assert set(table.clients()) - {client for client, _ in table} <= set(broker.online()), seed
            assert len(table._untracked or ()) <= most_untracked, seed

        for client in broker.online():
            broker.disconnect(client)
        if seed % 3:
            for client in list(broker.sessions):
                broker.expire(client)
        else:
            table.adopt(Dump(frozenset(broker.subscriptions()), frozenset()), any_shared=False)
        assert broker.audit() is TableState.VERIFIED, seed
        assert set(table.clients()) == {client for client, _ in broker.subscriptions()}, seed


def test_demand_lingers_and_leaves_out_ignored_clients_and_our_own():
    demand, empty = Demand(Rules(linger=10, ignore_clients=("debug-*",))), Table()
    demand.add([("c", "a"), ("c", "$SYS/#"), ("bridgewright:a:b:0", "b"), ("debug-1", "#")], now=0)
    assert demand.filters == {"a"}
    assert [demand.expired(empty, now) for now in (100, 109, 110)] == [set(), set(), {"a"}]
    assert demand.release({"a"}, held=())
    assert not demand.filters


def test_a_filter_that_is_wanted_again_while_it_is_being_released_stays():
    demand = Demand(Rules(linger=0), ["a"])
    demand.expired(Table(), 0)
    expired = demand.expired(Table(), 1)
    demand.add([("c", "a")], now=1)
    assert (expired, demand.release(expired, held=()), demand.filters) == ({"a"}, False, {"a"})


def test_past_the_limit_demand_becomes_everything_and_stops_growing():
    demand = Demand(Rules(linger=0, most_filters=5))
    demand.add((("c", f"t/{number}") for number in range(100)), now=0)
    assert (len(demand), "#" in demand.filters, demand.overflowed) == (6, True, True)
