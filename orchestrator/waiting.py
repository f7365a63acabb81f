"""Waiting for conditions, with deadlines."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from typing import Self, TypeVar

_T = TypeVar("_T")


async def until(condition: Callable[[], object], seconds: float, interval: float = 0.01) -> bool:
    """Whether the condition came to hold in time."""
    deadline = asyncio.get_running_loop().time() + seconds
    while not condition():
        if asyncio.get_running_loop().time() >= deadline:
            return False
        await asyncio.sleep(interval)
    return True


async def is_set_within(event: asyncio.Event, seconds: float) -> bool:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()


async def all_of(awaitables: Iterable[Awaitable[_T]]) -> list[_T]:
    """Runs them together. An error is raised only once all have ended, so that none goes on unwatched."""
    results = []
    for result in await asyncio.gather(*awaitables, return_exceptions=True):
        if isinstance(result, BaseException):
            raise result
        results.append(result)
    return results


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


class Backoff:
    """When to try again: twice as late after each failure, up to a limit."""

    def __init__(self, first: float, longest: float) -> None:
        self._first, self._longest = first, longest
        self.reset()

    def reset(self) -> None:
        self._delay, self._due = self._first, float("-inf")

    def failed(self, now: float) -> Self:
        self._due, self._delay = now + self._delay, min(2 * self._delay, self._longest)
        return self

    def is_over(self, now: float) -> bool:
        return now >= self._due
