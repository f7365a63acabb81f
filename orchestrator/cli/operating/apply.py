"""`bridgewright apply`, `pause`, `resume` and `teardown`."""

import asyncio
import logging
import math
import os
import sys
import threading
from pathlib import Path
from typing import Any

from bridges.plugin.build import CONFIG_NAME
from orchestrator.cli.asking import find_daemon
from orchestrator.cli.output import Format, print_json, wrapped
from orchestrator.cli.signals import until_stopped
from orchestrator.errors import OperationError
from orchestrator.fleet.load import load_fleet
from orchestrator.runtime.store import TOKEN_FILE, Store
from orchestrator.waiting import until
from orchestrator.words import count, listing


def apply(path: Path, *, yes: bool, take_over: bool, output: Format) -> None:
    from orchestrator.cli.operating.plan import warnings
    from orchestrator.commands import apply as command
    from orchestrator.commands.opening import opened
    from orchestrator.commands.preview import Preview
    from orchestrator.views.difference import difference_text, is_empty

    result: dict[str, Any] = {"applied": False}

    async def confirm(shown: Preview) -> None:
        plan, change = shown.plan, shown.difference
        result["difference"] = change
        print(
            *warnings(plan),
            difference_text(change),
            sep="\n\n",
            file=sys.stderr if output is Format.JSON else None,
            flush=True,
        )
        if not (yes or is_empty(change) or await _is_agreed()):
            raise OperationError("Nothing was changed.")

    async def work() -> None:
        async with opened(command.without_linger(load_fleet(path, to_apply=True))) as daemon:
            result["applied"] = await command.apply(daemon, confirm, take_over=take_over)
            result.update(daemon.verdict.as_json())

    logging.getLogger("orchestrator.runtime.report.progress").setLevel(logging.ERROR)  # the difference says the same
    if not asyncio.run(until_stopped(work())):
        raise OperationError("Interrupted. Run this again, or start the daemon, to finish any change that had begun.")
    if output is Format.JSON:
        print_json(result)
    elif result["state"] == "degraded":
        print(wrapped(f"The brokers are as planned, but the plan falls short. {result['sentence']}"))
    elif result["applied"]:
        is_new = result["difference"]["connections_started"]
        print(f"Done: {'every new connection was seen to work' if is_new else 'the brokers are as planned'}.")


async def _is_agreed() -> bool:
    """The brokers are watched meanwhile, so the question must not block."""
    print("Apply this? [y/N] ", end="", file=sys.stderr, flush=True)
    answers: list[str] = []
    threading.Thread(target=lambda: answers.append(os.read(0, 100).decode(errors="replace")), daemon=True).start()
    await until(lambda: answers, math.inf, 0.05)
    return answers[0].strip().lower() in ("y", "yes")


def set_paused(path: Path, paused: bool) -> None:
    daemon = find_daemon(path)
    if daemon.mistakes and not (daemon.state_dir / TOKEN_FILE).exists():
        raise daemon.mistakes  # one of them is in `state_dir`, so the daemon would not see the mark
    Store(daemon.state_dir).mark("paused", on=paused)
    print("Changes are paused; one that is under way will finish." if paused else "Changes are resumed.")


def tear_down(path: Path, output: Format) -> None:
    from orchestrator.commands.opening import opened
    from orchestrator.commands.teardown import sharing_nothing, teardown

    async def work() -> tuple[int, list[str]]:
        async with opened(sharing_nothing(load_fleet(path, to_apply=True))) as daemon:
            removed, brokers = await teardown(daemon), daemon.situation().observed.brokers
            return removed, sorted(name for name, broker in brokers.items() if broker.plugin)

    logging.getLogger("orchestrator.runtime.report.progress").setLevel(logging.ERROR)
    removed, with_plugin = asyncio.run(work())
    if output is Format.JSON:
        print_json({"removed": removed, "plugin_stays_on": with_plugin})
    elif with_plugin:
        stays = f"The plugin stays loaded on {listing(with_plugin)}, with no routes."
        how = f"To remove it, delete {CONFIG_NAME} there and restart the broker."
        print(wrapped(f"Removed {count(removed, 'connection')}. {stays} {how}"))
    else:
        print(f"Removed {count(removed, 'connection')}; nothing of ours is left on the brokers.")
