"""A status is a value: what is made of it does not depend on when that is done."""

import asyncio

import pytest

from orchestrator.api.metrics.fleet import of_fleet
from orchestrator.api.status import as_json
from orchestrator.diagnosis.reading import status_of
from tests.simulation.directed import Stream, chain, daemon_of, in_virtual_time


def shown(status):
    return as_json(status), list(of_fleet(status))


@pytest.mark.parametrize("has_plugin", [False, True])
@in_virtual_time
async def test_a_status_that_is_read_later_still_tells_of_its_own_moment(site, has_plugin):
    await chain(site, "2.1", host={"plugin": has_plugin})
    daemon = daemon_of(site)
    async with Stream(site, "ac", interval=1):
        site.world.hosts["b"].stop()
        await asyncio.sleep(10)
        at_once, unread = shown(status_of(daemon)), status_of(daemon)
        site.world.hosts["b"].start()
        await site.converge()
    assert at_once[0]["outages"]
    assert shown(unread) == at_once != shown(status_of(daemon))
