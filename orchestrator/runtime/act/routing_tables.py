"""Giving a broker's plugin an order, and seeing it take effect."""

from bridges.mqtt.protocol import MqttError
from bridges.plugin.routing_table import TABLE_TOPIC
from orchestrator.control.state.actions import SetTable
from orchestrator.runtime.watch.monitor import BrokerMonitor


async def set_table(action: SetTable, monitor: BrokerMonitor) -> None:
    if monitor.observer.plugin.refuses_us:
        raise MqttError(
            "its plugin takes no order from our account; run `bridgewright plugin` there with that as --daemon-user"
        )
    for part in action.routing_table.parts(action.largest_packet):
        await monitor.session.publish(TABLE_TOPIC, part)
    await monitor.settle()  # the plugin answers every order at once
    if monitor.observer.plugin.routing_table != action.routing_table:
        raise MqttError(f"its plugin did not take an order; check that its access rules let us write to {TABLE_TOPIC}")
