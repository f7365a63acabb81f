"""What the daemon tells the plugin. `c/memory/routing_table.c` reads it.

A routing table is text, with a keyword on each line. It starts with its version, `order 1`, and ends with `end`.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from bridges.topics.filters import OWN_ROOT

PLUGIN_ROOT = f"{OWN_ROOT}/plugin/"
TABLE_TOPIC = PLUGIN_ROOT + "order"
IN_FORCE_TOPIC = PLUGIN_ROOT + "in-force"  # the table, after each new one and each hello
REFUSING_TOPIC = PLUGIN_ROOT + "refusing"  # the answer to a hello from an account that may set no routes
DELETIONS_TOPIC = PLUGIN_ROOT + "deletions"  # asks when retained topics were deleted, and answers
STAMP = "$bw"  # the name of the user property
MOVED_TOPIC = f"{OWN_ROOT}/moved"  # on which the plugins tell each other of each client that connects
WRAPPED, BARE = "$bw/", f"{OWN_ROOT}/bare/"  # `c/memory/plugin.h` says how these two prevent loops
RECEIVES, SENDS = "receives", "sends"
PACKET_OVERHEAD = 128
_LARGEST_PART = 60_000


class LinkRoutes(NamedTuple):
    routes: frozenset[str] = frozenset()  # the filters that leave the broker by this link
    allow: tuple[str, ...] = ()  # what else may cross it, such as an answer
    deny: tuple[str, ...] = ()  # the exceptions to that
    way: str = ""  # RECEIVES or SENDS, at the two ends of a one-way connection


@dataclass(frozen=True)
class RoutingTable:
    """The default is that of a plugin which has had none."""

    largest_packet: int = 0  # that every broker accepts; 0 to stamp nothing
    users: tuple[str, ...] = ()  # whose stamps are believed, besides those of the table's sender
    qos: int = 0  # of the links
    clocks: bool = False  # retained values get a clock, and the newest wins
    takeover: bool = False  # connects are announced, and the will of a client that has moved is withheld
    counted: tuple[str, ...] = ()  # disjoint filters, for each of which arrivals are counted
    links: Mapping[str, LinkRoutes] = field(default_factory=dict)  # by connection
    short_stamps: bool = False  # which every plugin of the fleet can read

    @property
    def is_stamping(self) -> bool:
        return bool(self.largest_packet)

    def routes(self, connection: str) -> frozenset[str]:
        return self.links[connection].routes if connection in self.links else frozenset()

    def text(self) -> bytes:
        return "".join(f"{line}\n" for line in self._lines()).encode()

    def _lines(self) -> Iterator[str]:
        yield from ("order 1", f"stamp {self.largest_packet}", f"qos {self.qos}")
        switches = {"clocks": self.clocks, "takeover": self.takeover, "short": self.short_stamps}
        yield from (word for word, is_on in switches.items() if is_on)
        yield from (f"user {user}" for user in self.users)
        yield from (f"count {topic_filter}" for topic_filter in self.counted)
        for name, link in sorted(self.links.items()):
            yield f"link {name}"
            for word, filters in (("deny", link.deny), ("allow", link.allow), ("route", sorted(link.routes))):
                yield from (f"{word} {topic_filter}" for topic_filter in filters)
            yield from filter(None, [link.way])
        yield "end"

    def parts(self, largest_packet: int) -> Iterator[bytes]:
        """The payloads that carry it to a broker with that limit."""
        text, size = self.text(), min(max(largest_packet - PACKET_OVERHEAD, 16), _LARGEST_PART)
        return (b"%d %d\n%s" % (at, len(text), text[at : at + size]) for at in range(0, len(text), size))

    @classmethod
    def parse(cls, payload: bytes) -> "RoutingTable | None":
        """None if it is of a version that we do not know."""
        if not payload:
            return cls()
        first, *lines = payload.decode(errors="replace").split("\n")
        general, by_link = defaultdict[str, list[str]](list), dict[str, defaultdict[str, list[str]]]()
        of_link = general
        for word, _, value in (line.partition(" ") for line in lines):
            if word == "link":
                of_link = by_link[value] = defaultdict(list)
            (of_link if word in ("route", "allow", "deny", RECEIVES, SENDS) else general)[word].append(value)
        numbers = [(general[word] or ["0"])[-1] for word in ("stamp", "qos")]
        if first != "order 1" or not all(number.isdecimal() and len(number) < 10 for number in numbers):
            return None
        links = {
            name: LinkRoutes(
                frozenset(routes["route"]),
                tuple(routes["allow"]),
                tuple(routes["deny"]),
                next((way for way in (RECEIVES, SENDS) if way in routes), ""),
            )
            for name, routes in by_link.items()
        }
        largest, qos = map(int, numbers)
        users, counted = tuple(general["user"]), tuple(general["count"])
        return cls(largest, users, qos, "clocks" in general, "takeover" in general, counted, links, "short" in general)
