import aiohttp
import pytest

from bridges.address import Address
from orchestrator.api.host_header import is_answered
from orchestrator.runtime import daemon as daemon_module


@pytest.mark.parametrize(
    ("host", "path", "listen", "answered"),
    [
        ("localhost", "/", "127.0.0.1", True),
        ("[::1]", "/", "::1", True),
        ("bridgewright", "/status.json", "0.0.0.0", True),
        ("Own.Example.Net.", "/", "0.0.0.0", True),
        ("rebound.example.org", "/", "0.0.0.0", False),
        ("rebound.example.org", "/status.json", "127.0.0.1", False),
        ("rebound.example.org", "/metrics", "127.0.0.1", False),
        ("127.0.0.1.example.org", "/", "127.0.0.1", False),
        ("scraped-by.example.org", "/metrics", "0.0.0.0", True),
    ],
)
def test_only_names_that_no_stranger_can_point_at_us_are_answered(host, path, listen, answered):
    assert is_answered(host, path, Address(listen, 1), ["own.example.net"]) == answered


async def test_the_listener_names_the_fix_for_a_host_header_and_fails_its_health_check_when_stuck(rig, monkeypatch):
    await rig.add("a")

    async def get_as(host):
        async with http.get(f"http://{rig.sandbox.listen}/status.json", headers={"Host": host}) as response:
            return response.status, "allowed_hosts" in await response.text()

    async with rig.running(), aiohttp.ClientSession() as http:
        assert await get_as("status.example.org:80") == (421, True)
        await rig.reconfigure(allowed_hosts=["status.example.org"])
        assert await get_as("status.example.org:80") == (200, False)
        assert (await rig.get("/healthz"))[0] == 200
        monkeypatch.setattr(daemon_module, "_STUCK_SECONDS", -1)
        assert (await rig.get("/healthz"))[0] == 503
