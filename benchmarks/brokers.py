"""Real 2.1 brokers for a benchmark, with the plugin as it is shipped or without it."""

import contextlib
from collections.abc import AsyncIterator
from typing import Any

from tests.support.plugin import install
from tests.support.rig import Rig, new_rig


@contextlib.asynccontextmanager
async def fleet_of_2_1(names: str, *, with_plugin: bool, **options: Any) -> AsyncIterator[Rig]:
    async with new_rig() as rig:
        await rig.add(names, "2.1", start=False, **options)
        for broker in rig.brokers.values():
            if with_plugin:
                install(broker, sanitized=False)
            await broker.start()
        yield rig
