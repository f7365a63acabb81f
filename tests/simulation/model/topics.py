"""Topic matching, and a broker's tree of subscriptions."""

from functools import lru_cache


@lru_cache(maxsize=65_536)
def matches(topic_filter, topic):
    if topic.startswith("$") and topic_filter[0] in "+#":
        return False
    wanted, levels = topic_filter.split("/"), topic.split("/")
    if wanted[-1] == "#":
        wanted.pop()
        levels = levels[: len(wanted)]
    return len(wanted) == len(levels) and all(each in ("+", level) for each, level in zip(wanted, levels, strict=True))


def _path(topic):
    """Mosquitto puts an empty level before all but `$` topics, and the first level once more as the root."""
    levels = topic.split("/")
    return [levels[0], *levels] if topic.startswith("$") else ["", "", *levels]


class _Node:
    __slots__ = ("children", "subscribers")

    def __init__(self):
        self.children, self.subscribers = {}, {}


class Tree:
    def __init__(self, *roots):
        self.count = 0
        self._top, self._found = _Node(), {}
        self._top.children = {root: _Node() for root in roots}

    def add(self, topic_filter, session, options):
        node = self._top
        for level in _path(topic_filter):
            node = node.children.get(level) or node.children.setdefault(level, _Node())
        self.count += session not in node.subscribers
        node.subscribers[session] = options
        self._found.clear()

    def remove(self, topic_filter, session):
        path, nodes = _path(topic_filter), [self._top]
        for level in path:
            nodes.append(nodes[-1].children[level])
        del nodes[-1].subscribers[session]
        self.count -= 1
        self._found.clear()
        # A root stays for good.
        while len(path) > 1 and not nodes[-1].children and not nodes[-1].subscribers:
            nodes.pop()
            del nodes[-1].children[path.pop()]

    def subscribers(self, topic):
        """A session and its options for each subscription that matches."""
        found = self._found.get(topic)
        if found is None:
            found = self._found[topic] = []
            path = _path(topic)
            if (root := self._top.children.get(path[0])) and (first := root.children.get(path[1])):
                _search(first, path, 2, found)
        return found

    def dump(self, *, clients=True):
        return "".join(_lines(self._top, 2, clients))


def _search(node, path, depth, found):
    if depth == len(path):
        found.extend(node.subscribers.items())
    else:
        for level in (path[depth], "+"):
            if child := node.children.get(level):
                _search(child, path, depth + 1, found)
    if rest := node.children.get("#"):
        found.extend(rest.subscribers.items())


def _lines(node, depth, clients):
    for level, child in node.children.items():
        names = [f" ({session.id}, {options.qos})" for session, options in child.subscribers.items() if clients]
        yield f"{'  ' * depth}{level}{''.join(names)}\n"
        yield from _lines(child, depth + 1, clients)
