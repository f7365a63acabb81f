"""Where a message ends up, going by the text of the bridge files. It shares no code with the product."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cache


class LoopError(AssertionError):
    pass


@cache
def matches(topic_filter, topic):
    wanted, levels = topic_filter.split("/"), topic.split("/")
    if topic.startswith("$") and wanted[0] in ("+", "#"):
        return False
    if wanted[-1] == "#":
        wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
    return len(wanted) == len(levels) and all(want in ("+", level) for want, level in zip(wanted, levels, strict=True))


@dataclass(eq=False)
class Bridge:
    owner: str
    peer: str = ""
    lines: list = field(default_factory=list)  # filter, direction

    def copies(self, source, topic):
        """An MQTT 5 bridge sends a copy for each line that matches."""
        directions = ("both", "out" if source == self.owner else "in")
        return sum(direction in directions and matches(topic_filter, topic) for topic_filter, direction in self.lines)


class Simulator:
    def __init__(self, files, broker_at):
        """`files` holds each broker's config text, and `broker_at` the broker at each address."""
        self.bridges = []
        for owner, text in files.items():
            for line in text.split("\n"):
                key, _, value = line.partition(" ")
                if key == "connection":
                    self.bridges.append(Bridge(owner))
                elif key == "address":
                    self.bridges[-1].peer = broker_at[value]
                elif key == "topic":
                    quoted, bare, direction = re.fullmatch(r'(?:"(.+)"|([^ ]+)) (\w+) \d', value).groups()
                    self.bridges[-1].lines.append((quoted or bare, direction))

    def publish(self, source, topic):
        """The copies that each broker gets."""
        return Counter(path[-1] for path in self._walks(source, topic))

    def paths(self, source, topic):
        return {path[-1]: path for path in self._walks(source, topic)}

    def _walks(self, source, topic):
        """A bridge does not send back what it has just brought."""
        walks = []

        def arrive(broker, path):
            walks.append([*(hop for _, hop in path), broker])
            for bridge in self.bridges:
                if broker in (bridge.owner, bridge.peer) and not (path and path[-1][0] is bridge):
                    for _ in range(bridge.copies(broker, topic)):
                        if (bridge, broker) in path:
                            raise LoopError(f"{topic!r} from {source} loops through {[hop for _, hop in path]}")
                        arrive(bridge.peer if broker == bridge.owner else bridge.owner, [*path, (bridge, broker)])

        arrive(source, [])
        return walks
