"""Giving a broker's plugin an order, and seeing it take effect."""

from bridges.mqtt.protocol import MqttError
from bridges.plugin.table import ORDER_TOPIC
from orchestrator.control.state.actions import OrderPlugin
from orchestrator.runtime.watch.monitor import BrokerMonitor


async def give_order(action: OrderPlugin, monitor: BrokerMonitor) -> None:
    if monitor.observer.plugin.refuses_us:
        raise MqttError(
            "its plugin takes no order from our account; run `bridgewright plugin` there with that as --daemon-user"
        )
    for part in action.order.parts(action.largest_packet):
        await monitor.session.publish(ORDER_TOPIC, part)
    await monitor.settle()  # the plugin answers every order at once
    if monitor.observer.plugin.order != action.order:
        raise MqttError(f"its plugin did not take an order; check that its access rules let us write to {ORDER_TOPIC}")
