"""The plugin by itself: stamps, and the messages that they keep from arriving twice."""

import asyncio
import signal
import subprocess

import pytest

from bridges.plugin.build import SOURCES
from bridges.plugin.routing_table import BARE, STAMP, RoutingTable
from tests.plugin import alone
from tests.plugin.alone import LINK, OTHER_LINK, clock_of, from_afar, plain, stamp_of, unwrapped
from tests.support.plugin import install
from tests.support.rig import LINES, eventually

bench = alone.bench


# Adds a byte to one topic's payloads, and puts copies in place of the topic and the properties.
SECOND_PLUGIN = """
#include <string.h>
#include "base/broker.h"
int mosquitto_property_copy_all(mosquitto_property **copy, const mosquitto_property *list);
static int change(int event, void *data, void *unused) {
    struct mosquitto_evt_message *message = data;
    mosquitto_property *copy = NULL;
    mosquitto_property_copy_all(&copy, message->properties);
    message->properties = copy;
    message->topic = mosquitto_strdup(message->topic);
    if (event == MOSQ_EVT_MESSAGE_IN && strcmp(message->topic, "grows") == 0) {
        message->payloadlen++;
        message->payload = memset(mosquitto_malloc(message->payloadlen), '+', message->payloadlen);
    }
    return 0;
}
int mosquitto_plugin_version(int count, const int *supported) { return 5; }
int mosquitto_plugin_init(mosquitto_plugin_id_t *id, void **data, void *options, int count) {
    mosquitto_callback_register(id, MOSQ_EVT_MESSAGE_IN, change, NULL, NULL);
    return mosquitto_callback_register(id, MOSQ_EVT_MESSAGE_OUT, change, NULL, NULL);
}
"""


async def test_a_link_sees_a_stamp_and_a_client_only_the_senders_own_properties(bench):
    await bench.start()
    own = [("a", "1"), ("a", "2"), ("", "")]
    for sent in (own, [(STAMP, "x"), own[0], (STAMP, "y"), (STAMP, "z"), *own[1:], (STAMP, "")]):
        got = await bench.send("publisher", plain("x", UserProperty=sent))
        assert got["client"][0].tags == got[LINK][0].tags[:-1] == own
        assert (got[LINK][0].topic, len(stamp_of(got[LINK][0]))) == ("$bw/x", 26)
    assert not (await bench.send("publisher", plain("x", b"", qos=0)))["client"][0].tags


async def test_short_stamps_name_the_same_run_of_the_broker_as_long_ones(bench):
    await bench.start()
    long = await bench.stamped(plain("x"))
    await bench.send_table(short_stamps=True)
    short, retained = await bench.stamped(plain("x")), await bench.stamped(plain("y", retained=True))
    assert [len(stamp_of(message)) for message in (long, short, retained)] == [26, 11, 21]
    assert [await bench.is_delivered(message) for message in (long, short, retained)] == [False] * 3
    foreign = plain("x", UserProperty=(STAMP, "2-_09azAZZ1"))
    assert [await bench.is_delivered(foreign) for _ in range(2)] == [True, False]
    # A client of a broker without the plugin has copied the stamp to a message of its own.
    assert not await bench.is_delivered(short._replace(topic=BARE + "x"))
    assert await bench.is_delivered(short._replace(topic=BARE + "x", payload=b"another"))


@pytest.mark.parametrize(("text", "data"), [("tëxt", b"\0\xff\0"), ("", b"")])
async def test_every_kind_of_property_comes_through_as_it_was_sent(bench, text, data):
    await bench.start()
    own = {"PayloadFormatIndicator": 1, "ContentType": text, "ResponseTopic": "a/b", "CorrelationData": data}
    tags = [(text, "1"), ("long", "x" * 1_000), ("b", text)]
    crossing = await bench.stamped(plain("x", UserProperty=tags, MessageExpiryInterval=600, **own))
    (arrived,) = (await bench.send(LINK, from_afar(plain("x", UserProperty=tags, **own))))["client"]
    for each in (crossing, arrived):
        assert {name: getattr(each.properties, name) for name in own} == own
    assert crossing.tags[:-1] == arrived.tags == tags
    assert 0 < crossing.properties.MessageExpiryInterval <= 600


async def test_a_repeat_is_dropped_and_whatever_is_in_doubt_is_delivered(bench):
    await bench.start()
    spy = await bench.connect("spy", "$")
    own, far = await bench.stamped(plain("x")), from_afar(plain("x", UserProperty=("private", "1")), number=1)
    repeats = (own, far, far, far._replace(qos=0))
    assert [await bench.is_delivered(repeat) for repeat in repeats] == [False, True, False, False]
    assert [(each.payload, each.tags) for each in spy.got] == [(b"", [])] * 3
    in_doubt = [
        far._replace(topic=BARE + "copied/by/a/client"),
        far._replace(topic=BARE + "x", payload=b"longer"),
        far._replace(qos=2),
        *(far.tagged(STAMP, text) for text in ("", "2" + stamp_of(far)[1:], "1" * 99)),
        from_afar(plain("x"), number=2**20 + 1),
        far,  # which has now left the window
    ]
    assert [await bench.is_delivered(each) for each in in_doubt] == [True] * len(in_doubt)
    assert not await bench.is_delivered(far)
    assert (await bench.status()).counts[:4] == (6, 4, 1, 5)


async def test_without_a_table_to_stamp_a_stamp_that_is_left_over_drops_nothing(bench):
    await bench.start(RoutingTable())
    far = from_afar(plain("x"))
    assert [await bench.is_delivered(far) for _ in range(2)] == [True, True]


async def test_a_probe_and_a_message_at_the_size_limit_get_no_stamp_and_the_latter_cannot_circle(bench):
    await bench.start()
    large = plain("x", bytes(1_900))
    assert [(await bench.stamped(each)).tags for each in (large, plain("$bridgewright/probe/1"))] == [[], []]
    assert not await bench.is_delivered(large)
    other = plain("y", bytes(1_900))
    assert [await bench.is_delivered(other, each) for each in (LINK, LINK, OTHER_LINK)] == [True, True, False]


@pytest.mark.parametrize("harm", [None, "killed", "damaged", "truncated"])
async def test_the_stamps_outlast_a_restart_and_their_loss_costs_only_a_duplicate(bench, harm):
    await bench.start()
    own, file = await bench.stamped(plain("x")), bench.broker.home / "bridgewright.state"
    assert await bench.is_delivered(far := from_afar(plain("x")))
    bench.broker.process.send_signal(signal.SIGHUP)
    assert not await bench.is_delivered(far)

    def damage():
        if harm in ("damaged", "truncated"):
            saved = file.read_bytes()
            file.write_bytes(saved[:100_000] + (b"\1" + saved[100_001:] if harm == "damaged" else b""))

    await bench.restart(kill=harm == "killed", meanwhile=damage)
    await bench.send_table()
    assert [await bench.is_delivered(each) for each in (own, far)] == [bool(harm)] * 2
    assert ("bridgewright.state is damaged" in bench.broker.log.read_text()) == (harm in ("damaged", "truncated"))


async def test_what_was_queued_before_a_crash_keeps_its_stamp(bench):
    await bench.start()
    await bench.clients[OTHER_LINK].die()
    own, database = await bench.stamped(plain("x", retained=True)), bench.broker.home / "mosquitto.db"
    bench.broker.process.send_signal(signal.SIGUSR1)
    await eventually(lambda: database.exists() and (bench.broker.home / "bridgewright.order").exists())
    await bench.restart(kill=True)
    assert [each.tags for each in bench.clients[OTHER_LINK].got] == [own.tags]


@pytest.mark.parametrize("qos", [0, 1])
async def test_a_will_has_one_stamp_on_all_links_and_the_next_will_another(bench, qos):
    await bench.start()
    dying = [await bench.connect(f"dying-{number}", will=plain("x", qos=qos)) for number in range(20)]
    got = await bench.during(asyncio.gather(*(each.die() for each in dying)))
    stamps = [stamp_of(each) for each in got[LINK]]
    assert stamps == [stamp_of(each) for each in got[OTHER_LINK]]
    assert len(set(stamps)) == len(dying)
    assert not await bench.is_delivered(unwrapped(got[LINK][0]))


async def test_the_stamp_that_a_client_puts_on_its_will_reaches_no_link(bench):
    await bench.start()
    origin = stamp_of(await bench.stamped(plain("x")))[1:17]
    for will in (
        from_afar(plain("x")),
        from_afar(plain("x"), origin=origin, number=2**40),
        from_afar(plain("x", retained=True), 2**60 - 1),
        plain("x", UserProperty=(STAMP, "nonsense")),
    ):
        (left,) = (await bench.leave_will(will))[LINK]
        assert stamp_of(left) != stamp_of(will)
        assert (len(left.tags), stamp_of(left)[1:17]) == (1, origin)
    assert not (await bench.leave_will(from_afar(plain("x", bytes(1_900)))))[LINK][0].tags


async def test_wills_leave_with_a_stamp_as_the_broker_stops(bench):
    await bench.start()
    await bench.connect("dying", will=plain("x", retained=True))
    await bench.broker.stop()
    await bench.clients[LINK].reading
    assert [bool(clock_of(each)) for each in bench.clients[LINK].got] == [True]
    await bench.broker.start()


@pytest.mark.parametrize("name", ["a-first", "z-last"])
async def test_beside_a_plugin_that_changes_messages_a_repeat_is_still_dropped(rig, bench, name):
    await rig.add("a", "2.1", start=False)
    install(bench.broker)
    library = bench.broker.home / "second.so"
    command = ["cc", "-shared", "-fPIC", f"-I{SOURCES}", "-xc", "-", "-o", library]
    subprocess.run(command, input=SECOND_PLUGIN, text=True, check=True)
    (bench.broker.include_dir / f"{name}.conf").write_text(f"global_plugin {library}\n")
    await bench.broker.start()
    await bench.connect_all()
    await bench.send_table()
    got = await bench.send("publisher", plain("grows", UserProperty=("own", "1")), plain("x", b""))
    assert [(each.payload, each.tags) for each in got["client"]] == [(b"++", [("own", "1")]), (b"", [])]
    assert [await bench.is_delivered(unwrapped(each)) for each in got[LINK]] == [False, False]


async def test_the_operators_own_bridge_gets_no_bare_stamp_and_leaks_nothing(rig, bench):
    await rig.add("cloud", "2.1")
    lines = [
        f"connection up\naddress {rig.brokers['cloud'].address}\nbridge_protocol_version mqttv50",
        'topic x out 1 "" up/',
    ]
    await bench.start(lines=[*LINES, *lines])
    in_cloud, state = await rig.subscribe("cloud", "up/x"), await rig.subscribe("cloud", "$SYS/broker/connection/#")
    await eventually(lambda: any(payload == b"1" for _, payload in state.received))
    await bench.stamped(plain("x"))
    await eventually(lambda: in_cloud.latest)
    assert not in_cloud.latest["up/x"].tags
    await bench.stamped(plain("x", b"2", UserProperty=("own", "1")))
    await eventually(lambda: in_cloud.latest["up/x"].payload == b"2")
    assert [name for name, _ in in_cloud.latest["up/x"].tags] == ["own", STAMP]
