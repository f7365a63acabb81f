"""The table's reading of log lines that real brokers write only in rare moments."""

import pytest

from bridges.mosquitto import loglines
from orchestrator.discovery.demand import Demand, Rules
from orchestrator.discovery.table import Counts, Table, TableState


def table_after(*lines):
    table = Table()
    for line in lines:
        topic, _, text = line.partition(" ")
        topic = {"+": "M/subscribe", "-": "M/unsubscribe"}.get(topic, topic)
        if event := loglines.parse(loglines.LOG_ROOT + topic, f"1797645683: {text}".encode()[:999], 1):
            table.apply(event)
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
