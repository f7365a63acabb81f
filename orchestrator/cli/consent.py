"""Showing changes to a host, and asking before they are made."""

import sys
from collections.abc import Iterable

from orchestrator.errors import OperationError
from orchestrator.install.changes import Change


def show_and_ask(changes: Iterable[Change], *, yes: bool) -> None:
    for change in changes:
        print(*change.lines(), sep="\n")
    print(flush=True)
    if not yes:
        print("Make these changes? [y/N] ", end="", file=sys.stderr, flush=True)
        answer = sys.stdin.readline().strip()
        if not sys.stdin.isatty():
            print(answer, file=sys.stderr)  # as a terminal would echo it
        if answer.lower() not in ("y", "yes"):
            raise OperationError("Nothing was changed.")
