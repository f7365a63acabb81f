"""The plugin by itself: who gives it tables, and what it keeps of them."""

from dataclasses import replace

import pytest

from bridges.plugin.routing_table import (
    DELETIONS_TOPIC,
    IN_FORCE_TOPIC,
    MOVED_TOPIC,
    REFUSING_TOPIC,
    STAMP,
    TABLE_TOPIC,
    RoutingTable,
)
from bridges.plugin.status import STATUS_TOPIC, Status
from tests.plugin import alone
from tests.plugin.alone import HELLO, LINK, OTHER_LINK, ROUTED, clock_of, from_afar, plain
from tests.support.plugin import add_with_plugin
from tests.support.rig import eventually
from tests.support.secure import Vault, password_line

bench = alone.bench


async def test_a_table_counts_once_its_last_part_has_come(bench):
    await bench.start()
    table = replace(ROUTED, users=("é",), takeover=True, counted=("a/+", "b/#"))
    *first, last = (plain(TABLE_TOPIC, part) for part in table.parts(0))
    await bench.send("daemon", *first[:3], *first)  # as from a daemon that was cut off and starts again
    assert await bench.in_force() == ROUTED
    got = await bench.send("daemon", last)
    assert [(each.payload, each.tags) for each in got["daemon"] if each.topic == IN_FORCE_TOPIC] == [(table.text(), [])]


async def test_a_bad_table_is_refused_and_counted(bench):
    await bench.start()
    link = f"stamp 5\nlink {LINK}\n"
    lines = [
        *("stamp 9999999999", "stamp 5x", "qos 2", "unknown", "", "user a\0b", "count a/#/b", "end"),
        *("route a", f"link {LINK}", "stamp 5\nlink other", f"{link}route $share/g/a", f"{link}deny a+"),
        "\n".join(["user u"] * 8),
        "\n".join(["count a"] * 200_001),
    ]
    texts = ["", "order 2\nend\n", "order 1\n", "order 1\nend", *(f"order 1\n{line}\nend\n" for line in lines)]
    bad = [b"", b"x", b"0 99999999\n", b"5 12\n 1\nend\n", b"0 3\norder 1\nend\n"]
    bad += [f"0 {len(text)}\n{text}".encode() for text in texts]
    await bench.send("daemon", *(plain(TABLE_TOPIC, each) for each in bad))
    assert (await bench.status()).counts.refused == len(bad)
    assert await bench.in_force() == ROUTED


async def test_no_client_speaks_for_the_plugin_not_even_by_its_will(bench):
    await bench.start(takeover_table := replace(ROUTED, takeover=True))
    for topic in (STATUS_TOPIC, IN_FORCE_TOPIC, REFUSING_TOPIC, DELETIONS_TOPIC + "/x", MOVED_TOPIC):
        forged = from_afar(plain(topic, b"forged", retained=True))
        await bench.send("publisher", forged)
        await bench.leave_will(forged)
    await bench.connect("late", IN_FORCE_TOPIC)
    assert not [each for client in bench.clients.values() for each in client.got if each.payload == b"forged"]
    assert await bench.in_force() == takeover_table


async def test_only_the_daemon_sets_routes_only_a_link_is_believed_and_access_rules_stand(rig, bench):
    vault = Vault(rig.sandbox.directory)
    vault.put("passwords", "".join(password_line(each, each) for each in ("ops", "link", "app", "bridgewright")))
    vault.put("acl", "pattern readwrite $bridgewright/#\npattern readwrite x\n")
    await add_with_plugin(rig, "a", "ops", lines=["per_listener_settings false", *vault.lines()])
    await bench.connect_all("ops", "link", "app")
    await bench.connect(impostor := LINK.replace("a:b", "c:d"), "#", user="bridgewright")
    for sender in ("client", impostor, LINK):
        await bench.send_table(sender=sender)
    assert await bench.in_force() == RoutingTable()
    assert [each.topic for each in (await bench.send("client", HELLO))["client"]] == [REFUSING_TOPIC]

    await bench.send_table(users=("link",))
    assert (await bench.stamped(plain("x"))).tags
    assert not bench.clients[impostor].got[-1].tags
    far = from_afar(plain("x"))
    assert [await bench.is_delivered(far, each) for each in (impostor, impostor, LINK, LINK)] == [True] * 3 + [False]
    assert not await bench.is_delivered(from_afar(plain("denied")))
    assert await bench.carried("denied", "x") == ["x"]

    await bench.connect(OTHER_LINK, user="app")
    assert not await bench.is_delivered(from_afar(plain("x")), OTHER_LINK)
    copier = await bench.connect("bridgewright:copier:1", user="app")
    copier.publish(plain("x", retained=True, UserProperty=(STAMP, "5")))
    assert clock_of((await bench.during(copier.ping()))[LINK][0]) > 5


@pytest.mark.parametrize("account", ["bridgewright", "bridgewright-daemon", "ops"])
async def test_with_no_option_anonymous_clients_set_no_routes_once_the_daemon_has_shown_an_account(bench, account):
    await bench.start(RoutingTable())
    await bench.connect(collector := "bridgewright:collector:1", user=account)
    await bench.send(collector, HELLO)
    await bench.send_table(sender="daemon")
    await bench.send(collector, HELLO)
    assert RoutingTable.parse(bench.reports(IN_FORCE_TOPIC)[-1]) == RoutingTable()


async def test_with_no_option_only_the_account_of_the_saved_table_sets_routes_after_a_restart(bench):
    await bench.start(RoutingTable())
    await bench.connect("named", user="bridgewright-daemon")
    await bench.send_table(own := replace(ROUTED, users=("bridgewright",)), sender="named")
    await bench.restart()
    await bench.connect("with the bridges' account", user="bridgewright")
    for sender in ("daemon", "with the bridges' account"):
        await bench.send_table(RoutingTable(), sender=sender)
    await bench.connect("named", user="bridgewright-daemon")
    await bench.send("named", HELLO)
    assert RoutingTable.parse(bench.reports(IN_FORCE_TOPIC)[-1]) == own


async def test_a_flood_of_hellos_from_another_account_does_not_get_a_table_for_each(bench):
    await bench.start()
    await bench.connect("stranger", user="stranger")
    before = len(bench.reports(IN_FORCE_TOPIC))
    assert len((await bench.send("stranger", *[HELLO] * 100))["stranger"]) == 100
    await eventually(lambda: len(bench.reports(IN_FORCE_TOPIC)) >= before + 2)  # at once, and with the next report
    assert len(bench.reports(IN_FORCE_TOPIC)) < before + 50


@pytest.mark.parametrize(
    "harm",
    [None, lambda text: text[:-4], lambda text: b"", lambda text: text.replace(b"route", b"\0\xff")],
    ids=["whole", "truncated", "empty", "damaged"],
)
async def test_the_table_outlasts_a_crash_and_a_bad_file_counts_as_none(bench, harm):
    await bench.start()
    file = bench.broker.home / "bridgewright.order"
    await eventually(file.exists)
    assert (await bench.status()).is_saving
    await bench.restart(kill=True, meanwhile=lambda: harm and file.write_bytes(harm(file.read_bytes())))
    assert await bench.in_force() == (RoutingTable() if harm else ROUTED)
    assert await bench.carried("x") == ([] if harm else ["x"])


async def test_a_table_that_cannot_be_saved_is_followed_and_reported(bench):
    await bench.start()
    await eventually((bench.broker.home / "bridgewright.order").exists)
    (bench.broker.home / "bridgewright.order.new").mkdir()
    await bench.send_table(links={})
    assert await bench.carried("x") == []
    await eventually(lambda: not Status.parse(bench.reports(STATUS_TOPIC)[-1]).is_saving)
