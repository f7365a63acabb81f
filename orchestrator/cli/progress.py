"""Showing how far a long run has got."""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

_T = TypeVar("_T")
_QUIET_SECONDS = 2


def with_progress(work: Callable[[], _T], describe: Callable[[], str]) -> _T:
    """The work runs in a thread that does not hold up the exit, for compiled code would not notice Ctrl-C."""
    result: Future[_T] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except Exception as error:
            result.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(_QUIET_SECONDS)
    on_terminal = sys.stderr.isatty()
    while thread.is_alive():
        line = describe()
        print(f"\x1b[K{line}\r" if on_terminal else f"{line}\n", end="", file=sys.stderr, flush=True)
        thread.join(0.2 if on_terminal else 5)
    if on_terminal:
        print("\x1b[K", end="", file=sys.stderr, flush=True)
    return result.result()
