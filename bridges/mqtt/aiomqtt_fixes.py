"""aiomqtt's client, with what it lacks and without two of its faults. All use of its insides is here."""

import asyncio
import contextlib
import socket
import ssl
import threading
from collections.abc import Callable
from typing import Any

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode


class Client(aiomqtt.Client):
    def adapt(
        self, *, acknowledge: bool, dial: Callable[[], socket.socket] | None, on_close: Callable[[], None]
    ) -> None:
        """To be called before connecting."""
        self._client.manual_ack_set(not acknowledge)
        self._on_close, self._thread = on_close, threading.get_ident()
        if dial:
            self._client._create_socket_connection = dial  # type: ignore[method-assign]

    @property
    def certificate(self) -> bytes | None:
        """The broker's, in DER form."""
        connection = self._client.socket()
        return connection.getpeercert(binary_form=True) if isinstance(connection, ssl.SSLSocket) else None

    def abandon(self, *, send_will: bool) -> None:
        """aiomqtt leaves the socket open after a failed or cancelled connect."""
        self._client.disconnect(
            ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message") if send_will else None
        )
        self._disconnected.add_done_callback(lambda done: done.cancelled() or done.exception())

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        """aiomqtt does not notice a close before CONNACK. A refusal that came just before it is heard first."""
        with contextlib.suppress(RuntimeError):  # the loop has ended
            super()._on_socket_close(client, userdata, sock)
            self._loop.call_soon_threadsafe(self._loop.call_later, 0.02, self._on_close)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """aiomqtt watches the descriptor a moment later, when it may have been closed and be another socket's."""

        def write() -> None:
            if client.socket() is sock:
                try:
                    client.loop_write()
                except Exception as error:
                    if not self._disconnected.done():
                        self._disconnected.set_exception(error)
                if client.socket() is sock and client.want_write():
                    self._loop.add_writer(sock.fileno(), write)

        with contextlib.suppress(RuntimeError):
            (self._loop.call_soon if threading.get_ident() == self._thread else self._loop.call_soon_threadsafe)(write)

    async def _misc_loop(self) -> None:
        """On the full second, so that hundreds of clients wake the process once, and not each in turn."""
        while not self._client.loop_misc():  # noqa: ASYNC110
            await asyncio.sleep(1 - self._loop.time() % 1)
