import asyncio
import contextlib
from pathlib import Path

import pytest

from bridges.access import Access
from bridges.drivers import DriverError
from tests.bridges.hosts import driver_for
from tests.support.secure import PASSWORD, Vault


@contextlib.asynccontextmanager
async def slow_proxy(front, back, seconds):
    """Gives the bytes that its clients have sent."""
    sent, later = bytearray(), asyncio.get_running_loop().call_later

    async def pump(reader, writer, record):
        with contextlib.suppress(OSError):
            while data := await reader.read(65536):
                record.extend(data)
                later(seconds, writer.write, data)
        later(seconds, writer.close)

    async def accept(reader, writer):
        back_reader, back_writer = await asyncio.open_connection(*back)
        await asyncio.gather(pump(reader, back_writer, sent), pump(back_reader, writer, []))

    async with await asyncio.start_server(accept, *front):
        yield sent


async def test_a_round_trip_needs_no_credentials_and_a_login_says_what_is_wrong(rig, version):
    vault, secure, front = Vault(rig.sandbox.directory), rig.sandbox.free_address(), rig.sandbox.free_address()
    await rig.add("a", version, lines=[*vault.lines(), *vault.listener(secure, "a", secure.host)])
    pems = {part: Path(path).read_text() for part, path in vault.security["tls"].items()}
    access = {"right": Access("bridgewright", PASSWORD, **pems), "wrong": Access("bridgewright", "guess", **pems)}
    driver = driver_for(rig, "a", access_to=access.__getitem__)
    assert 0 < await driver.round_trip(rig.brokers["a"].address) < 1000
    async with slow_proxy(front, secure, 0.04) as sent:
        assert 79 < await driver.round_trip(front) < 1000
    assert not sent
    await driver.try_login("right", secure)
    with pytest.raises(DriverError, match="refuses the user name or password"):
        await driver.try_login("wrong", secure)
    with pytest.raises(DriverError, match="Connect call failed"):
        await driver.round_trip(front)
