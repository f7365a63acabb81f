"""What a broker refuses. A bridge that sent it such a message would be cut off, and would send it again for ever."""

from typing import NamedTuple

LARGEST_PACKET = 268_435_455
DEFAULT_WINDOW, DEFAULT_QUEUE = 20, 1_000  # Mosquitto's `max_inflight_messages` and `max_queued_messages`
WIDE_WINDOW, WIDE_QUEUE = 4_000, 100_000  # what we ask for in their place
WIDEST_WINDOW, LONGEST_QUEUE = 65_535, 2**31 - 1  # what 0 stands for in either
_LEAST_OVERHEAD = 5  # of a PUBLISH at QoS 1, beside its payload and its fixed header


class Limits(NamedTuple):
    """What a bridge must keep to as it sends to one broker."""

    packet: int = 0  # in bytes; 0 if nothing that it could send is too large
    qos: int = 2
    retain: bool = True


class BrokerLimits(NamedTuple):
    packet: int = LARGEST_PACKET  # its `max_packet_size`
    payload: int = LARGEST_PACKET  # its `message_size_limit`
    qos: int = 2
    retain: bool = True
    window: int = DEFAULT_WINDOW
    queue: int = DEFAULT_QUEUE

    def for_messages_of(self, sender: "BrokerLimits") -> Limits:
        """A bridge can limit only whole packets. So a long topic counts against a limit on the payload."""
        sizes = [self.packet] if self.packet < sender.packet else []
        if self.payload < min(sender.payload, sender.packet):
            length = self.payload + _LEAST_OVERHEAD
            sizes.append(min(self.packet, length + -(-length.bit_length() // 7)))
        return Limits(min(sizes, default=0), self.qos, self.retain)
