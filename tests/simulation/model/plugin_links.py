"""The subscriptions that the plugin makes for its links, after `bridges/plugin/c/memory/links.c`."""

from bridges.connection import PROBE_TOPIC
from bridges.plugin.routing_table import MOVED_TOPIC, RECEIVES, SENDS, RoutingTable
from tests.simulation.model.packets import Options
from tests.simulation.model.topics import matches

_REPLY_ROUTE_SECONDS = 300


class Links:
    def __init__(self, broker):
        self._broker, self._order, self._made = broker, RoutingTable(), {}
        self.replies = {}  # when each ends, by link and topic

    def follow(self, order):
        self._order = order
        self._broker.world.routed.update(order.links)
        self.replies = {route: until for route, until in self.replies.items() if self.allows(*route)}
        self._update()

    def allows(self, name, topic):
        link = self._order.links.get(name)
        return bool(link) and _any_matches(link.allow, topic) and not _any_matches(link.deny, topic)

    def only_receives(self, name):
        return name in self._order.links and self._order.links[name].way == RECEIVES

    def ways_back(self, name):
        if not self.only_receives(name):
            return [name]
        others = (other for other in self._order.links if not self.only_receives(other))
        return [other for other in others if set(other.split(":")[1:3]) == set(name.split(":")[1:3])]

    def voided(self, session, topic_filter):
        """What a subscription of that session becomes."""
        link, probe = self._order.links.get(session.id), PROBE_TOPIC.format(session.id)
        if not link or link.way != SENDS or topic_filter == probe:
            return topic_filter
        if topic_filter not in self._made[session.id]:
            self._broker.unsubscribe(session, topic_filter)
        return probe

    def add_reply_route(self, name, topic):
        for back in self.ways_back(name) if self.allows(name, topic) else ():
            until = self.replies[back, topic] = self._broker.loop.now + _REPLY_ROUTE_SECONDS
            self._broker.loop.at(until, self._end_reply_route, (back, topic), until)
            self._update()

    def restore(self, session):
        """For a session that is new, or whose subscriptions a dial has wiped."""
        options = Options(self._order.qos, no_local=True, as_published=True)
        for topic_filter in self._made.get(session.id, ()):
            if session.subscriptions.get(topic_filter) != options:
                self._broker.subscribe(session, topic_filter, options)

    def subscriptions_held(self):
        return sum(len(session.subscriptions) for session in self._sessions())

    def with_surplus(self):
        """One more than ours is the probe topic."""
        sending = (session for session in self._sessions() if not self.only_receives(session.id))
        return [session.id for session in sending if len(session.subscriptions) > len(self._made[session.id]) + 1]

    def _sessions(self):
        return [self._broker.sessions[name] for name in self._made if name in self._broker.sessions]

    def _end_reply_route(self, route, until):
        if self._broker.alive and self.replies.get(route) == until:
            del self.replies[route]
            self._update()

    def _update(self):
        """Only what this process has made is removed, for no API lists a session's subscriptions."""
        wanted = {
            name: set() if link.way == RECEIVES else {MOVED_TOPIC, *link.routes}
            for name, link in self._order.links.items()
        }
        for name, topic in self.replies:
            wanted[name].add(topic)
        for session in self._sessions():
            for topic_filter in self._made[session.id]:
                if topic_filter not in wanted.get(session.id, ()):
                    self._broker.unsubscribe(session, topic_filter)
        self._made = {name: sorted(filters) for name, filters in wanted.items()}
        for session in self._sessions():
            self.restore(session)


def _any_matches(filters, topic):
    return any(matches(topic_filter, topic) for topic_filter in filters)
