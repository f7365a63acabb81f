"""A chain of real brokers, joined by hand-written bridges or by the product, and what an outage costs it."""

import asyncio
import contextlib
import itertools
import signal
import time

from orchestrator.waiting import until
from tests.support.durable import Durable
from tests.support.outside import await_status, has_converged, relays, status_at
from tests.support.plugin import install
from tests.support.rig import PATIENCE, copies_of, eventually
from tests.support.wan import DAEMON

PLAIN, OURS, ROUTED = "plain", "ours", "the plugin"
SHARED, TOPIC = "t/#", "t/1"
RATE = 20
_THROUGH_B = {"a": {"b": 10, "c": 50}, "b": {"c": 10}}
# A plain bridge dials again after up to 30 s, and may first need two keepalives to give up its old connection.
_RECOVERY_SECONDS = 160
_PLAIN_BRIDGE = """\
connection to-{peer}
address {address}
remote_clientid bridgewright:{owner}:{peer}:000000000000
cleansession false
topic t/# {direction} 1
"""  # the proxy knows a link by this kind of client id


class Trial:
    """With three brokers, messages go from a through b to c. With two, a cannot be dialled. Two-way, all publish."""

    def __init__(self, rig, bridging, names, *, two_way):
        self.rig, self.bridging, self.names, self.two_way = rig, bridging, names, two_way
        self.publishers, self.subscribers, self.daemon = {}, {}, None
        self.sent = {}  # each message, with its source and its time
        self.out_of_reach = False
        self._numbers = itertools.count()

    @property
    def links(self):
        return {one + other for one, other in itertools.pairwise(self.names)}

    async def set_up(self, versions, lines, settings):
        rig, is_pair = self.rig, len(self.names) == 2
        for name, version in zip(self.names, itertools.cycle(versions)):
            await rig.add(name, version, wan=True, start=False, **({"lines": lines} if lines else {}))
            if self.bridging == ROUTED:
                install(rig.brokers[name], sanitized=False)
            rig.entries[name]["inbound"] = not (is_pair and name == "a")
            if not self.two_way:
                rig.entries[name]["publishes"] = ["#"] if name == "a" else []
        for one, other in sorted(self.links) if self.bridging == PLAIN else ():
            owner, peer = (one, other) if is_pair else (other, one)
            direction = "both" if self.two_way else "out" if is_pair else "in"
            text = _PLAIN_BRIDGE.format(
                owner=owner, peer=peer, address=rig.entries[peer]["address"], direction=direction
            )
            (rig.brokers[owner].include_dir / "plain.conf").write_text(text)
        for name in reversed(self.names) if is_pair else self.names:  # so that no first dial fails
            await rig.brokers[name].start()
        for name in self.names:
            if self.two_way or name == "a":
                self.publishers[name] = Durable(rig.brokers[name].address, "publisher")
            if self.two_way or name != "a":
                self.subscribers[name] = Durable(rig.brokers[name].address, "subscriber")
                await self.subscribers[name].subscribe(SHARED)
        if self.bridging != PLAIN:
            self.daemon = rig.spawn_daemon(**({} if is_pair else {"latency": _THROUGH_B}), **settings)
        await self.settle()
        await self.flows_again()

    async def settle(self, seconds=PATIENCE):
        if self.daemon:
            await await_status(self.rig.sandbox.listen, lambda status: has_converged(status, self.links), seconds)

    async def outage_lasts(self, seconds):
        if self.out_of_reach:
            self.rig.wan.cut("b", DAEMON)
        await asyncio.sleep(seconds)
        if self.out_of_reach:
            self.rig.wan.heal("b", DAEMON)

    async def attention(self):
        status = await status_at(self.rig.sandbox.listen)
        return " ".join(f"{item['message']} {item['remedy']}" for item in status["attention"])

    def publish(self, name="a", topic=TOPIC, size=0, **options):
        payload = (b"%d" % next(self._numbers)).ljust(size)
        self.sent[topic, payload] = name, time.monotonic()
        self.publishers[name].publish(topic, payload, **options)
        return topic, payload

    @contextlib.asynccontextmanager
    async def streaming(self, rate=RATE, **options):
        async def send():
            for name in itertools.cycle(self.publishers):
                self.publish(name, **options)
                await asyncio.sleep(1 / rate)

        task = asyncio.create_task(send())
        try:
            yield
        finally:
            task.cancel()

    async def flows_again(self, seconds=_RECOVERY_SECONDS):
        """Waits until a message that is published from now on has got from each publisher to each subscriber."""
        sent, deadline = {name: [] for name in self.publishers}, asyncio.get_running_loop().time() + seconds

        def have_arrived():
            every = itertools.product(self.subscribers.values(), sent.values())
            return all(any(subscriber.received[message] for message in own) for subscriber, own in every)

        while not await until(have_arrived, 0.2):
            assert asyncio.get_running_loop().time() < deadline, "the messages do not flow again"
            for name, own in sent.items():
                own.append(self.publish(name, "t/ready"))

    async def copies(self, topic=TOPIC, seconds=5):
        """Of each acknowledged message at each subscriber, once all have arrived or later ones have overtaken them."""
        await self.flows_again()
        due = list(itertools.product(self.subscribers.values(), self._acknowledged(topic)))
        assert due
        await until(lambda: all(copies_of(due)), seconds, 0.1)
        return list(copies_of(due))

    def lost(self):
        """The acknowledged messages that some subscriber lacks."""
        received = [subscriber.received for subscriber in self.subscribers.values()]
        return [message for message in self._acknowledged(TOPIC) if not all(copies[message] for copies in received)]

    def _acknowledged(self, topic):
        sent = itertools.chain.from_iterable(publisher.acknowledged for publisher in self.publishers.values())
        return [message for message in sent if message[0] == topic]

    async def subscribe_to_more(self, name, topic_filter):
        """Returns once the daemon, if there is one, has heard of it."""
        before = self.daemon and (await self.rig.metric("broker_filters"))[name]
        subscriber = await self.rig.subscribe(name, topic_filter)
        if self.daemon:
            await self.rig.await_metric("broker_filters", lambda filters: filters[name] > before)
        return subscriber


@contextlib.asynccontextmanager
async def trial(rig, bridging, *versions, names="abc", two_way=True, lines=None, round_trip=0, rate=None, **settings):
    rig.wan.delay, rig.wan.bytes_a_second = round_trip / 2, rate
    made = Trial(rig, bridging, names, two_way=two_way)
    try:
        await made.set_up(versions, lines, settings)
        yield made
    finally:
        await asyncio.gather(*(client.close() for client in (*made.publishers.values(), *made.subscribers.values())))


# Outages. Each lasts for a fixed time, because its length is what is being tried.


async def restart(trial, seconds, name="b"):
    await trial.rig.brokers[name].stop()
    await trial.outage_lasts(seconds)
    await trial.rig.brokers[name].start()


async def cut(trial, seconds):
    trial.rig.wan.cut("a", "b")
    await trial.outage_lasts(seconds)
    trial.rig.wan.heal("a", "b")


async def silence(trial, seconds):
    trial.rig.wan.stall("a", "b")
    await trial.outage_lasts(seconds)
    trial.rig.wan.heal("a", "b")


async def isolation(trial, seconds, name="b"):
    """The broker's clients go on publishing, and neither its peers nor the daemon reach it."""
    others = [*trial.names.replace(name, ""), DAEMON]
    for other in others:
        trial.rig.wan.cut(name, other)
    await asyncio.sleep(seconds)
    for other in others:
        trial.rig.wan.heal(name, other)


async def silence_after_logrotate(trial, seconds):
    for broker in trial.rig.brokers.values():
        broker.process.send_signal(signal.SIGHUP)
        await eventually(lambda broker=broker: "Reloading config" in broker.log.read_text(), "the reload")
    await silence(trial, seconds)


async def cut_after_a_change(trial, seconds):
    """The new routes make the product reload its 2.1 brokers. Plain bridges need no change."""
    # The middle broker comes first. If an end did, the other would get a link of its own to it.
    for name in sorted(trial.subscribers, key=lambda name: name != "b"):
        await trial.subscribe_to_more(name, "more")
    await trial.settle()
    await cut(trial, seconds)


async def shut_down_hosts(trial, seconds):
    """The relays end 2 s after the broker. Either end of a link may have them, so all are ended."""
    await trial.rig.brokers["b"].stop()
    await asyncio.sleep(2)
    for process in relays(trial.rig).values():
        process.terminate()
    await trial.outage_lasts(seconds)
    await trial.rig.brokers["b"].start()


async def backlog(trial, seconds, size=1_000):
    """No outage: each publisher sends at once what takes a link of 50 kB/s so long."""
    trial.rig.wan.bytes_a_second = 50_000
    await trial.flows_again()
    sent = [trial.publish(name, size=size) for name in trial.publishers for _ in range(seconds * 50_000 // size)]
    due = list(itertools.product(trial.subscribers.values(), sent))
    await until(lambda: all(copies_of(due)), 4 * seconds + PATIENCE, 0.5)


async def under_traffic(trial, outage, seconds, *, out_of_reach=False):
    """Returns the copies of each message. `out_of_reach` also cuts the daemon off from the middle broker."""
    async with trial.streaming():
        await trial.flows_again(PATIENCE)
        trial.out_of_reach = out_of_reach
        await outage(trial, seconds)
        await trial.flows_again()
        await trial.settle(_RECOVERY_SECONDS)
    return await trial.copies()


# Small cases, for a pair of brokers.


async def unrelated_subscription_during_a_cut(trial, seconds):
    """Returns how many of the 100 queued messages arrive."""
    trial.rig.wan.cut("a", "b")
    sent = [trial.publish() for _ in range(100)]
    await eventually(lambda: set(sent) <= set(trial.publishers["a"].acknowledged))
    await trial.subscribe_to_more("b", "unrelated")
    await asyncio.sleep(seconds)
    trial.rig.wan.heal("a", "b")
    return sum(map(bool, await trial.copies()))


async def retained_values_during_a_cut(trial, seconds, values=1_000):
    """Returns the most copies of a value that the cut brings, and how many of 20 live messages arrive."""
    received = trial.subscribers["b"].received
    held = [trial.publish(topic=f"t/held/{number}", retain=True) for number in range(values)]
    await eventually(lambda: all(received[message] for message in held), "the retained values")
    trial.rig.wan.cut("a", "b")
    for _ in range(20):
        trial.publish()
        await asyncio.sleep(seconds / 20)
    trial.rig.wan.heal("a", "b")
    live = sum(map(bool, await trial.copies()))
    await trial.flows_again()
    return max(received[message] for message in held) - 1, live


async def large_message_on_a_slow_link(trial, size, seconds):
    """Returns how many of it and 10 small ones arrive within the time."""
    trial.rig.wan.bytes_a_second = 50_000
    await trial.flows_again()
    return await large_message(trial, size, seconds)


async def large_message(trial, size, seconds):
    sent, received = [trial.publish(size=size), *(trial.publish() for _ in range(10))], trial.subscribers["b"].received
    await until(lambda: all(received[message] for message in sent), seconds, 0.1)
    return sum(bool(received[message]) for message in sent)


async def other_subscriptions_come_and_go(trial, qos, count=24):
    """Returns the copies of each message of a steady flow. The others are no siblings, which might share a route."""
    rig = trial.rig
    async with trial.streaming(40, qos=qos):
        others = []
        for number in range(count):
            others.append(await trial.subscribe_to_more("b", f"other/{number}/{number}"))
            await trial.settle()
        for other in others:  # while they linger, tidying falls due
            await rig.leave(other)
        if trial.daemon:
            await rig.await_metric("topics", {"": 1})
        await trial.settle()
    return await trial.copies()


async def value_changed_during_a_cut(trial):
    """Returns what a and b hold in the end."""
    await trial.rig.retain("a", "t/lamp", b"on")
    await trial.flows_again()
    trial.rig.wan.cut("a", "b")
    await trial.rig.retain("a", "t/lamp", b"off")
    trial.rig.wan.heal("a", "b")
    for _ in range(2):
        await trial.flows_again()
    await trial.settle()
    return [(await trial.rig.stored(name, "t/lamp")).decode() for name in "ab"]
