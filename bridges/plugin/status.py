"""What the plugin reports. `c/daemon.c` writes it. All counts are since the broker started.

It does so every two seconds. While its site rests, it does so once a minute, and only if it has news.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from bridges.plugin.routing_table import PLUGIN_ROOT

STATUS_TOPIC = PLUGIN_ROOT + "status"
ONE_WAY, SHORT_STAMPS = "one-way", "short"  # abilities: it knows one-way connections, and stamps of version 2
_HEADING = re.compile(r"status 1\ncounts((?: [0-9]{1,20}){8})\n")
_TALLY = re.compile(r"^(received|sent|channel) ([0-9]{1,20}) ([0-9]{1,20}) ([0-9]{1,20}) (.+)$", re.MULTILINE)


class Counts(NamedTuple):
    stamped: int = 0
    dropped: int = 0  # as duplicates
    unknown: int = 0  # delivered, because the plugin could not tell whether it had seen them
    refused: int = 0  # malformed, or from the wrong account
    superseded: int = 0  # retained values that were not stored, because the broker has had a newer one
    requests: int = 0  # that were given a reply route
    taken_over: int = 0  # connections that ended without a will, because their client had connected elsewhere
    spared: int = 0  # those that were still heard after such a connect, so that two clients seem to share an id


class Tally(NamedTuple):
    messages: int = 0
    payload_bytes: int = 0
    duplicates: int = 0  # those of the messages that were dropped


class Status(NamedTuple):
    counts: Counts
    received: Mapping[str, Tally]  # by connection; one that has carried nothing may be left out
    sent: Mapping[str, Tally]
    channels: Mapping[str, Tally]  # by counted filter; only some of those with arrivals since they were last reported
    surplus: frozenset[str]  # the connections whose session has subscriptions that no routing table accounts for
    is_saving: bool  # its routing tables to disk
    time: float | None = None  # by its host's clock, in seconds since 1970; an older plugin does not say
    abilities: frozenset[str] = frozenset()  # none, in the plugin's first release

    @classmethod
    def parse(cls, payload: bytes) -> "Status | None":
        """None if it is of a version that we do not know."""
        text = payload.decode(errors="replace")
        if not (heading := _HEADING.match(text)):
            return None
        tallies: dict[str, dict[str, Tally]] = {"received": {}, "sent": {}, "channel": {}}
        for kind, *numbers, name in _TALLY.findall(text):
            tallies[kind][name] = Tally(*map(int, numbers))
        surplus = frozenset(re.findall(r"^surplus (.+)$", text, re.MULTILINE))
        counts = Counts(*map(int, heading[1].split()))
        time = next((int(found) / 1e6 for found in re.findall(r"^time ([0-9]{1,20})$", text, re.MULTILINE)), None)
        is_saving = "\nunsaved\n" not in text
        abilities = frozenset(" ".join(re.findall(r"^able (.*)$", text, re.MULTILINE)).split())
        received, sent, channels = tallies.values()
        return cls(counts, received, sent, channels, surplus, is_saving, time, abilities)
