"""Restoring the retained values of a broker that has restarted without them, through a relay."""

from bridges.mqtt import sessions
from bridges.mqtt.retained import retained_topics
from orchestrator.control.state.actions import Refetch
from orchestrator.runtime.act.probes import CONNECT_SECONDS, Direction, crosses
from orchestrator.runtime.act.retained.filling import may_overflow
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.watch.monitor import BrokerMonitor


async def refetch(action: Refetch, registry: BrokerRegistry) -> None:
    connection = action.connection
    is_owner = registry.monitor(connection.owner) is registry.monitor(action.broker)
    source, target = connection.ends if is_owner else connection.ends[::-1]
    way = Direction.of(connection.name, source, target, registry)

    async def topics_on(monitor: BrokerMonitor) -> set[str] | None:
        return await retained_topics(monitor.connect, monitor.reader_id(), connection.leaving(source))

    if action.compare:
        # So many would push clients' messages out of the queue. They are copied instead, a few at a time.
        if (held := await topics_on(way.source)) is None or may_overflow(len(held), source, registry):
            return
        # Over a two-way connection the target's older values have just come back, and must not be sent to it again.
        if held and connection.leaving(target):
            await crosses(way, CONNECT_SECONDS)
            held -= await topics_on(way.target) or set()
        if not held:
            return
    await sessions.interrupt(connection, way.source.connect)
    # The relay's absence is ours, and no outage. So the action lasts until it is back.
    await way.source.session.ping()
    await way.source.news.until(lambda: way.source.observer.bridges.up.get(way.name), CONNECT_SECONDS)
    await way.target.news.until(lambda: way.is_up, CONNECT_SECONDS)
