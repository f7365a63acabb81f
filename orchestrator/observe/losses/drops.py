"""What full queues have dropped, going by the counts of the brokers and their relays.

Those counts start anew with their process. Only their growth is added up here, so a total never falls.
"""

from collections import Counter
from collections.abc import Iterator, Mapping

from bridges.connection import NAME
from orchestrator.observe.broker.observer import BrokerObserver
from orchestrator.observe.losses.record import Loss
from orchestrator.words import listing, quoted

_BROKER_REMEDY = "Bring back whatever is away or slow, or raise its `max_queued_messages` and restart it."
_RELAY_REMEDY = "Bring back whatever is away, or raise `delivery.relay_queue`."
_MOST_RELAYS = 10_000
_EARLIER = ", before this daemon watched it"


class Drops:
    def __init__(self) -> None:
        self.totals: Counter[str] = Counter()  # by broker, with its relays
        self._of_broker: dict[str, tuple[int, int]] = {}  # its restarts, and its count
        self._of_relay: dict[str, int] = {}
        self._heard: dict[tuple[str, str], int] = {}  # by relay, and the end that passed its count on

    def read(self, brokers: Mapping[str, BrokerObserver]) -> list[Loss]:
        """Returns what has been dropped since the last call."""
        heard = {
            (relay, name): number
            for name, broker in brokers.items()
            for relay, number in broker.traffic.dropped_by_relays.items()
        }
        losses = [loss for broker in brokers.values() for loss in self._by_broker(broker)]
        for (relay, end), number in sorted(heard.items() - self._heard.items()):
            losses += self._by_relay(relay, number, has_fallen=number < self._heard.get((relay, end), 0))
        # A count that is heard again, as after a change of our login, is no new loss.
        present, is_full = {relay for relay, _ in heard}, len(self._of_relay) > _MOST_RELAYS
        self._of_relay = {r: n for r, n in self._of_relay.items() if r in present or (n and not is_full)}
        self._heard = heard
        return losses

    def _by_broker(self, broker: BrokerObserver) -> Iterator[Loss]:
        if broker.traffic.has_uncounted_drops and not broker.connected:  # its count may never come
            broker.traffic.has_uncounted_drops = False
            what = f"On {broker.name}, the queue for {_queues(broker)} was overflowing when the broker was last heard"
            yield Loss("uncounted-overflow", broker.name, what, _BROKER_REMEDY)
        if (number := broker.traffic.dropped) is None:
            return
        name, last = broker.name, self._of_broker.get(broker.name)
        self._of_broker[name] = broker.restarts, number
        has_restarted = last is None or broker.restarts > last[0] or number < last[1]
        growth = number if last is None or has_restarted else number - last[1]
        # What the daemon was not sent it asks for again, so that is no loss.
        is_exact = not broker.traffic.own_overflow_ticks
        if growth and (is_exact or broker.traffic.overflowing):
            if last:
                self.totals[name] += growth
            what = f"On {name}, the queue for {_queues(broker)} has overflowed{'' if last else _EARLIER}"
            yield Loss("overflow", name, what, _BROKER_REMEDY, growth, is_exact, is_old=last is None)

    def _by_relay(self, relay: str, number: int, *, has_fallen: bool) -> Iterator[Loss]:
        """A relay tells both of its ends. One may be behind, so a lower count is news only where it has fallen."""
        last, ends = self._of_relay.get(relay), NAME.fullmatch(relay)
        has_restarted = last is None or (has_fallen and number < last)
        growth = number if last is None or has_restarted else max(0, number - last)
        self._of_relay[relay] = growth if last is None or has_restarted else last + growth
        if growth and ends:
            link = "/".join(sorted(ends.groups()))
            if last is not None:
                self.totals[ends["owner"]] += growth
            what = f"The queue of the relay for the link {link} has overflowed{_EARLIER if last is None else ''}"
            yield Loss("overflow", link, what, _RELAY_REMEDY, growth, is_old=last is None)


def _queues(broker: BrokerObserver) -> str:
    return listing(dict.fromkeys(map(_whose, broker.traffic.overflowing))) or "a link or a client"


def _whose(client: str) -> str:
    ends = NAME.match(client)  # a relay's bridge to its owner has a suffix
    return f"the link {'/'.join(sorted(ends.groups()))}" if ends else f"the client {quoted(client, 60)}"
