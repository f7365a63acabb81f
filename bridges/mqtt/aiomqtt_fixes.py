"""aiomqtt's client, with the features that it lacks and fixes for its faults.

All use of private parts of aiomqtt and paho is here. pyproject.toml pins their minor versions for that reason, and
tests/bridges/test_client.py tests each use.
"""

import asyncio
import contextlib
import socket
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import aiomqtt
from paho.mqtt.enums import MessageType, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from bridges.limits import LARGEST_PACKET, WIDEST_WINDOW, BrokerLimits
from bridges.mqtt.message import Message
from bridges.mqtt.packets import is_plain_publish, read_publish, take_packets, write_publish

_BYTES_A_READ = 32_768  # some 400 lines of a log, after which the event loop sees to other things


class Client(aiomqtt.Client):
    _abandoned_unconnected = False
    _on_receipt: Callable[[], None] = staticmethod(lambda: None)
    limits = BrokerLimits()  # as far as the broker's CONNACK tells
    most_aliases = _agreed_keepalive = 0  # likewise

    def adapt(
        self,
        *,
        acknowledge: bool,
        dial: Callable[[], socket.socket] | None,
        on_message: Callable[[Message], None],
        on_close: Callable[[], None],
    ) -> None:
        """To be called before connecting."""
        self._client.manual_ack_set(not acknowledge)
        self._on_close, self._thread = on_close, threading.get_ident()
        if dial:
            self._client._create_socket_connection = dial  # type: ignore[method-assign]
        self._match_pings()
        self._deliver, self._acknowledges, self._unread = on_message, acknowledge, bytearray()
        self._client.loop_read = self._read  # type: ignore[method-assign]

    async def ping(self) -> None:
        """A round trip that needs no QoS."""
        self._client._send_pingreq()
        await self._pings[-1]

    def send_unwatched(self, messages: Iterable[Message], on_receipt: Callable[[], None]) -> None:
        """At QoS 0 or 1, in one write. paho makes a lock, a record and a system call for each, and sends 20 at most."""
        client, self._on_receipt = self._client, on_receipt
        if packets := b"".join(write_publish(message, client._mid_generate()) for message in messages):
            client._packet_queue(MessageType.PUBLISH, packets, 0, 1)

    def ping_after(self, seconds: int) -> None:
        self._client._keepalive = min(seconds, self._agreed_keepalive or seconds)

    def _match_pings(self) -> None:
        """The broker answers in order, also those of the keepalive."""
        self._pings: deque[asyncio.Future[None]] = deque()
        send, handle = self._client._send_pingreq, self._client._handle_pingresp

        def sending() -> MQTTErrorCode:
            self._pings.append(self._loop.create_future())
            return send()

        def handling() -> MQTTErrorCode:
            if self._pings and not (answered := self._pings.popleft()).done():
                answered.set_result(None)
            return handle()

        self._client._send_pingreq, self._client._handle_pingresp = sending, handling  # type: ignore[method-assign]

    def _read(self, max_packets: int = 1) -> MQTTErrorCode:
        """paho takes three system calls and a turn of the event loop for each packet, and as much for its answer."""
        if not (client := self._client).socket():
            return MQTTErrorCode.MQTT_ERR_NO_CONN
        try:
            data = client._sock_recv(_BYTES_A_READ)
        except BlockingIOError:
            return MQTTErrorCode.MQTT_ERR_SUCCESS
        except OSError:
            data = b""
        if not data:
            return client._loop_rc_handle(MQTTErrorCode.MQTT_ERR_CONN_LOST)
        self._unread += data
        client._last_bytes_received, answers = time.monotonic(), bytearray()
        for first_byte, body in take_packets(self._unread):
            if is_plain_publish(first_byte):
                message, answer = read_publish(first_byte, body)
                self._deliver(message)
                answers += answer
                continue
            if first_byte == MessageType.PUBACK and int.from_bytes(body[:2]) not in client._out_messages:
                self._on_receipt()
                continue
            client._in_packet.update({"command": first_byte, "remaining_length": len(body), "packet": bytearray(body)})
            if (error := client._packet_handle()) > 0:
                return client._loop_rc_handle(error)
        if answers and self._acknowledges:
            client._packet_queue(MessageType.PUBACK, answers, 0, 1)
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        """For those at QoS 2."""
        self._deliver(Message(message.topic, message.payload, message.retain, message.qos, message.properties))

    def _on_connect(self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None) -> None:
        """aiomqtt passes over the properties."""
        packet = min(getattr(properties, "MaximumPacketSize", LARGEST_PACKET), LARGEST_PACKET)
        qos, retain = getattr(properties, "MaximumQoS", 2), bool(getattr(properties, "RetainAvailable", True))
        window = getattr(properties, "ReceiveMaximum", WIDEST_WINDOW)
        self.limits = BrokerLimits(packet, qos=qos, retain=retain, window=window)
        self.most_aliases, self._agreed_keepalive = getattr(properties, "TopicAliasMaximum", 0), client.keepalive
        super()._on_connect(client, userdata, flags, reason_code, properties)

    @property
    def certificate(self) -> bytes | None:
        """The broker's, in DER form."""
        connection = self._client.socket()
        return connection.getpeercert(binary_form=True) if isinstance(connection, ssl.SSLSocket) else None

    def abandon(self, *, send_will: bool) -> None:
        """Closes the socket, which aiomqtt leaves open after a failed or cancelled connect."""
        # After a cancelled connect, aiomqtt's callback raises CancelledError before paho has closed the socket.
        self._client.on_disconnect = None
        reason = ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message") if send_will else None
        self._abandoned_unconnected = self._client.disconnect(reason) is MQTTErrorCode.MQTT_ERR_NO_CONN
        self._disconnected.add_done_callback(lambda done: done.cancelled() or done.exception())

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        """Reports a close before CONNACK, which aiomqtt misses. The delay lets a refusal be reported first."""
        with contextlib.suppress(RuntimeError):  # the loop has ended
            super()._on_socket_close(client, userdata, sock)
            self._loop.call_soon_threadsafe(self._loop.call_later, 0.02, self._on_close)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """Writes only while the socket is open. aiomqtt may watch a descriptor that another socket has reused."""

        def write() -> None:
            if client.socket() is sock:
                try:
                    if self._abandoned_unconnected:
                        # The connecting thread finished too late. Its CONNECT would take over the client id.
                        sock.shutdown(socket.SHUT_RDWR)
                    client.loop_write()
                except Exception as error:
                    if not self._disconnected.done():
                        self._disconnected.set_exception(error)
                if client.socket() is sock and client.want_write():
                    self._loop.add_writer(sock.fileno(), write)

        with contextlib.suppress(RuntimeError):
            (self._loop.call_soon if threading.get_ident() == self._thread else self._loop.call_soon_threadsafe)(write)

    async def _misc_loop(self) -> None:
        """Checks the keepalive on the full second, so that hundreds of clients wake the process only once."""
        while not self._client.loop_misc():  # noqa: ASYNC110
            await asyncio.sleep(1 - self._loop.time() % 1)
