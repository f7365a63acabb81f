"""Waiting for conditions, with deadlines."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable
from itertools import islice
from typing import TypeVar

_T = TypeVar("_T")


async def until(condition: Callable[[], object], seconds: float, interval: float = 0.01) -> bool:
    """Whether the condition came to hold in time."""
    deadline = asyncio.get_running_loop().time() + seconds
    while not condition():
        if asyncio.get_running_loop().time() >= deadline:
            return False
        await asyncio.sleep(interval)
    return True


async def all_of(awaitables: Iterable[Awaitable[_T]]) -> list[_T]:
    """Runs them together. An error is raised only once all have ended, so that none goes on unwatched."""
    results = []
    for result in await asyncio.gather(*awaitables, return_exceptions=True):
        if isinstance(result, BaseException):
            raise result
        results.append(result)
    return results


async def in_turns(items: Iterable[_T], at_once: int = 5_000) -> AsyncIterator[list[_T]]:
    """For long work, which lets other tasks have their turn after so many."""
    left = iter(items)
    while some := list(islice(left, at_once)):
        yield some
        if len(some) == at_once:
            await asyncio.sleep(0)


@contextlib.asynccontextmanager
async def task_group() -> AsyncIterator[asyncio.TaskGroup]:
    """A TaskGroup that raises a lone error as itself."""
    try:
        async with asyncio.TaskGroup() as tasks:
            yield tasks
    except BaseExceptionGroup as group:
        if len(group.exceptions) == 1:
            raise group.exceptions[0] from group.exceptions[0].__cause__
        raise


@contextlib.asynccontextmanager
async def in_background(*work: Coroutine[object, object, None]) -> AsyncIterator[None]:
    """Runs these for as long as the block does. One that fails ends the block."""
    async with task_group() as tasks:
        running = [tasks.create_task(coroutine) for coroutine in work]
        try:
            yield
        finally:
            for task in running:
                task.cancel()


class Signal:
    """Lets tasks wait for a condition without polling. Whoever changes what it depends on calls `notify`."""

    def __init__(self) -> None:
        self._waiters: dict[asyncio.Future[None], Callable[[], object]] = {}

    def notify(self) -> None:
        for waiter, condition in self._waiters.items():
            if not waiter.done() and condition():
                waiter.set_result(None)

    async def until(self, condition: Callable[[], object], seconds: float = math.inf) -> bool:
        """Whether the condition came to hold in time."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + seconds
        while not condition():
            if loop.time() >= deadline:
                return False
            self._waiters[waiter := loop.create_future()] = condition
            timer = loop.call_at(deadline, _wake, waiter) if seconds < math.inf else None
            try:
                await waiter
            finally:
                del self._waiters[waiter]
                if timer:
                    timer.cancel()
        return True


def _wake(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)
