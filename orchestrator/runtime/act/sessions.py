"""The actions over MQTT that are no step of a handover."""

from dataclasses import replace

from bridges.mqtt import sessions
from bridges.mqtt.protocol import MqttError
from bridges.plugin.routing_table import TABLE_TOPIC
from orchestrator.control.state.actions import Clear, Probe, Refetch, Release, SetTable, StageDetour, Unsubscribe
from orchestrator.observe.broker.stranded import Note
from orchestrator.runtime.act.probing import flush_rounds, leaving
from orchestrator.runtime.act.tools import Tools


async def probe(action: Probe, tools: Tools) -> None:
    try:
        await tools.prover.prove(action.connection)
    except MqttError:
        raise MqttError("") from None  # an end is out of reach, which is reported anyway


async def clear(action: Clear, tools: Tools) -> None:
    monitor = tools.registry.require(action.broker)
    try:
        async with tools.sessions:
            await sessions.clear(action.name, monitor.connect)
        await monitor.session.ping()
        if action.name in monitor.observer.bridges.up:
            raise MqttError("its state was not deleted; check the broker's access rules")
    except MqttError as error:
        raise MqttError(f"the old session {action.name} could not be removed: {error}") from None
    monitor.observer.on_session_cleared(action.name)
    if host := tools.registry.hosts.get(monitor.name):
        tools.registry.hosts[monitor.name] = replace(host, stopped=host.stopped - {action.name})


async def stage_detour(action: StageDetour, tools: Tools) -> None:
    try:
        async with tools.sessions:
            await sessions.stage(action.connection, action.broker, tools.registry.require(action.broker).connect)
    except MqttError as error:
        raise MqttError(f"the session of a detour could not be made: {error}") from None


async def unsubscribe(action: Unsubscribe, tools: Tools) -> None:
    await flush_rounds(action.rounds, tools.registry)
    note = Note.of(action.connection).encode()
    async with tools.sessions:
        await sessions.strand(action.connection, action.filters, note, tools.registry.require(action.broker).connect)


async def refetch(action: Refetch, tools: Tools) -> None:
    way = leaving(action.connection, action.connection.owner, tools.registry)
    await sessions.interrupt(action.connection, tools.registry.require(action.broker).connect)
    await way.comes_back()  # the relay's absence is ours, and no outage


async def set_table(action: SetTable, tools: Tools) -> None:
    monitor = tools.registry.require(action.broker)
    if monitor.observer.plugin.refuses_us:
        raise MqttError(
            "its plugin takes no routing table from our account; "
            "run `bridgewright plugin` there with that as --daemon-user"
        )
    for part in action.routing_table.parts(action.largest_packet):
        await monitor.session.publish(TABLE_TOPIC, part)
    await monitor.settle()  # the plugin answers every table at once
    if monitor.observer.plugin.routing_table != action.routing_table:
        raise MqttError(
            f"its plugin did not take its routing table; check that its access rules let us write to {TABLE_TOPIC}"
        )


async def release(action: Release, tools: Tools) -> None:
    await flush_rounds(action.rounds, tools.registry)
