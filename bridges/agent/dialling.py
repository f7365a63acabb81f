"""The agent's WebSocket to the daemon. It does without aiohttp, which would add a quarter to the agent's size."""

import asyncio
import contextlib
import secrets
import ssl
from collections.abc import AsyncIterator
from http import HTTPStatus
from urllib.parse import quote

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

from bridges.address import Address
from bridges.agent.requests import (
    HEARTBEAT_HEADER,
    HEARTBEAT_SECONDS,
    MAX_MESSAGE_BYTES,
    PATH,
    PROTOCOL,
    SESSION_HEADER,
)
from bridges.agent.tunnels import cut_off

_REFUSALS: dict[int, str] = {
    HTTPStatus.UNAUTHORIZED: "it refuses this name or token",
    HTTPStatus.NOT_FOUND: "it is of an older release; upgrade Bridgewright there, and restart the daemon",
    HTTPStatus.UPGRADE_REQUIRED: "it is of a newer release; upgrade Bridgewright on this host, and restart this agent",
}


class DaemonLink:
    def __init__(self, socket: ClientConnection, session: str) -> None:
        self._socket, self.session = socket, session
        self._now = asyncio.get_running_loop().time
        self._heard_at = self._now()

    async def send(self, message: str | bytes) -> None:
        try:
            await self._socket.send(message)
        except ConnectionClosed:
            raise ConnectionError("the connection ended") from None

    async def messages(self) -> AsyncIterator[str | bytes]:
        with contextlib.suppress(ConnectionClosed):
            async for message in self._socket:
                self._heard_at = self._now()
                yield message

    async def end_when_silent(self) -> None:
        """On a busy link a pong can be late, so any message from the daemon counts as an answer."""
        told = self._socket.response.headers.get(HEARTBEAT_HEADER, "") if self._socket.response else ""
        # Sooner than the daemon would, so that only one of us does.
        patience = max(int(told[:4]) if told.isdecimal() else 0, HEARTBEAT_SECONDS) - HEARTBEAT_SECONDS / 2
        with contextlib.suppress(ConnectionClosed):
            while True:
                heard_at = self._heard_at
                await asyncio.sleep(heard_at + patience - self._now())
                if heard_at != self._heard_at:
                    continue
                try:
                    async with asyncio.timeout(HEARTBEAT_SECONDS):
                        await (await self._socket.ping())
                    self._heard_at = self._now()
                except TimeoutError:
                    if heard_at == self._heard_at:
                        return cut_off(self._socket.transport)


@contextlib.asynccontextmanager
async def dial_daemon(daemon: Address, name: str, token: str, context: ssl.SSLContext) -> AsyncIterator[DaemonLink]:
    """Raises ConnectionError with the cause if the daemon cannot be reached, or refuses."""
    session = secrets.token_hex(16)
    try:
        socket = await connect(
            f"wss://{daemon}{PATH.format(name=quote(name), protocol=PROTOCOL)}",
            additional_headers={"Authorization": f"Bearer {token}", SESSION_HEADER: session},
            ssl=context,
            proxy=None,
            compression=None,
            ping_interval=None,
            max_size=MAX_MESSAGE_BYTES,
        )
    except InvalidStatus as error:
        status = error.response.status_code
        raise ConnectionError(_REFUSALS.get(status, f"it answers {status}")) from None
    except (WebSocketException, OSError) as error:
        raise ConnectionError(str(error) or "it gives no answer") from None
    link = DaemonLink(socket, session)
    watching = asyncio.create_task(link.end_when_silent())
    try:
        yield link
    finally:
        watching.cancel()
        cut_off(socket.transport)
