"""An asyncio event loop in virtual time, and processes on it that can be killed."""

import asyncio
import contextvars
import itertools
from collections import deque
from heapq import heappop, heappush

THREAD_SECONDS = 0.001
_MOST_STEPS_AT_ONE_TIME = 500_000
_CLEANUP_ROUNDS = 20
_PROCESS = contextvars.ContextVar("process", default=None)


class StuckError(Exception):
    """The run cannot end: all of it waits, it spins, or it is past its time limit."""


def current_process():
    """None for the scenario itself, and for the model's own callbacks."""
    return _PROCESS.get()


class Process:
    """A coroutine, and every task and callback that descends from it."""

    def __init__(self, name, coroutine):
        self.name, self.alive, self.began = name, True, asyncio.get_running_loop().time()
        self.at_exit = {}  # what the kernel does for a process that ends, by the thing that it closes
        self.held = None  # while it is stopped, the callbacks that have come due
        self._ended = asyncio.Event()
        context = contextvars.copy_context()
        context.run(_PROCESS.set, self)
        self.task = asyncio.get_running_loop().create_task(coroutine, name=name, context=context)
        self.task.add_done_callback(lambda _: self.kill(), context=contextvars.Context())

    def __repr__(self):
        return self.name

    def kill(self):
        """As `kill -9`: none of its code runs again, not even a `finally`. So await `wait()`, and never `task`."""
        self.alive = False
        self._ended.set()
        while self.at_exit:
            self.at_exit.pop(next(iter(self.at_exit)))()

    def stop(self):
        """As SIGSTOP."""
        self.held = []

    def resume(self):
        held, self.held = self.held, None
        self.task.get_loop()._ready.extend(held)

    def terminate(self):
        """Cancels the coroutine, and lets it clean up."""
        self.task.cancel()

    async def wait(self):
        """What the coroutine returns or raises; None if it was killed or terminated."""
        await self._ended.wait()
        return self.task.result() if self.task.done() and not self.task.cancelled() else None


class _Handle:
    __slots__ = ("args", "callback", "context")

    def __init__(self, callback, args, context):
        self.callback, self.args = callback, args
        self.context = contextvars.copy_context() if context is None else context

    def cancel(self):
        self.callback = self.args = None

    def cancelled(self):
        return self.callback is None


class _Task(asyncio.Task):
    """TaskGroup and `wait` keep tasks in sets, whose order would otherwise depend on memory addresses."""

    def __init__(self, serial, coroutine, **options):
        self._serial = serial
        self.gathered_by = None  # a process
        super().__init__(coroutine, **options)

    def __hash__(self):
        return self._serial

    def add_done_callback(self, callback, *, context=None):
        if getattr(callback, "__qualname__", "").startswith("gather."):
            self.gathered_by = _PROCESS.get(None)
        super().add_done_callback(callback, context=context)


class Loop(asyncio.AbstractEventLoop):
    """Callbacks that are ready run first, in order. Then time jumps to the next timer; of equals, the oldest."""

    def __init__(self):
        self.now = 0.0
        self.over = False  # the run has ended, and its tasks are being cancelled
        self._ready, self._timers, self._frozen = deque(), [], []
        self._stopped = {}  # the processes that ever were
        self._serials = itertools.count()
        self._tasks = {}  # those that run, and those that failed
        self._errors = []

    def at(self, when, callback, *args):
        """The model's own timer, which is cheap: it belongs to no process, and cannot be cancelled."""
        heappush(self._timers, (when, next(self._serials), callback, args))

    def after(self, delay, callback, *args):
        heappush(self._timers, (self.now + delay, next(self._serials), callback, args))

    def time(self):
        return self.now

    def call_soon(self, callback, *args, context=None):
        handle = _Handle(callback, args, context)
        self._ready.append(handle)
        return handle

    call_soon_threadsafe = call_soon

    def call_later(self, delay, callback, *args, context=None):
        return self.call_at(self.now + delay, callback, *args, context=context)

    def call_at(self, when, callback, *args, context=None):
        handle = _Handle(callback, args, context)
        heappush(self._timers, (when, next(self._serials), None, handle))
        return handle

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coro, *, name=None, context=None):
        serial = next(self._serials)
        task = _Task(serial, coro, loop=self, name=name or f"task-{serial}", context=context)
        self._tasks[task] = None
        task.add_done_callback(self._forget, context=contextvars.Context())
        return task

    def run_in_executor(self, executor, func, *args):
        future = self.create_future()

        # As in a thread, the function runs even if the caller has been cancelled.
        def work():
            try:
                result = func(*args)
            except Exception as error:
                if not future.done():
                    future.set_exception(error)
            else:
                if not future.done():
                    future.set_result(result)

        self.call_later(THREAD_SECONDS, work)
        return future

    def get_debug(self):
        return False

    def is_running(self):
        return not self.over

    def is_closed(self):
        return False

    def call_exception_handler(self, context):
        if not self.over:
            self._errors.append(context.get("exception") or RuntimeError(context["message"]))

    def _forget(self, task):
        if not _has_unseen_error(task):
            del self._tasks[task]

    def _run(self, main, limit):
        ready, timers, steps = self._ready, self._timers, 0
        while not main.done() and not self._errors:
            if (steps := steps + 1) > _MOST_STEPS_AT_ONE_TIME:
                raise StuckError(f"something spins at {self.now:.3f} s without waiting")
            if ready:
                self._call(ready.popleft())
                continue
            if not timers:
                raise StuckError(f"nothing is left to run at {self.now:.3f} s")
            when, _, callback, args = heappop(timers)
            if callback is None and args.callback is None:
                continue
            if when > self.now:
                if when > limit:
                    raise StuckError(f"the run has not ended after {limit} s")
                self.now, steps = when, 0
            if callback is None:
                self._call(args)
            else:
                callback(*args)

    def _call(self, handle):
        if handle.callback is not None:
            process = handle.context.get(_PROCESS)
            if process and process.held is not None and not self.over:
                process.held.append(handle)
                self._stopped[process] = None
            elif process is None or process.alive or self.over:
                handle.context.run(handle.callback, *handle.args)
            else:
                self._frozen.append(handle)

    def _raise_unseen(self):
        for error in self._errors:
            raise error
        for task in self._tasks:
            if _has_unseen_error(task):
                raise task.exception()

    def _clean_up(self):
        """Unwinds what is left now, or the garbage collector would do it in the middle of another run."""
        self.over = True
        self._ready.extend([*self._frozen, *(handle for process in self._stopped for handle in process.held or ())])
        for _ in range(_CLEANUP_ROUNDS):
            for task in list(self._tasks):
                task.cancel()
            for _ in range(_MOST_STEPS_AT_ONE_TIME):
                if not self._ready:
                    break
                self._call(self._ready.popleft())
        self._timers.clear()


def _has_unseen_error(task):
    # `gather` looks at the errors of its tasks once all have ended, and its process can be killed before that.
    if task.gathered_by and not task.gathered_by.alive:
        return False
    # asyncio itself reports it only when the task is collected, which is at no fixed time.
    return task.done() and task._log_traceback


def run(coroutine, limit=3600):
    """Runs it to its end, which must come within `limit` virtual seconds.

    An exception in a callback ends the run at once. One in a task that nobody awaited is raised at the end.
    """
    loop, outer = Loop(), asyncio._get_running_loop()
    asyncio._set_running_loop(loop)
    try:
        main = loop.create_task(coroutine)
        try:
            loop._run(main, limit)
            return main.result() if main.done() else None
        finally:
            loop._raise_unseen()
    finally:
        loop._clean_up()
        asyncio._set_running_loop(outer)
