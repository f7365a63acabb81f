"""`bridgewright apply` and `teardown`, which change the brokers without a daemon."""

import asyncio
import logging
import math
import os
import sys
import threading
from typing import Annotated, Any

import typer

from bridges.plugin.build import CONFIG_NAME
from orchestrator.cli.catalog import examples
from orchestrator.cli.operating.plan import warnings
from orchestrator.cli.options import FleetFile, FormatOption, Yes
from orchestrator.cli.output import Format, print_json, wrapped
from orchestrator.cli.signals import until_stopped
from orchestrator.commands import apply as applying
from orchestrator.commands import teardown as removing
from orchestrator.commands.opening import opened
from orchestrator.commands.preview import Preview
from orchestrator.errors import OperationError
from orchestrator.fleet.load import load_fleet
from orchestrator.views.difference import difference_text, is_empty
from orchestrator.waiting import until
from orchestrator.words import count, listing


@examples("fleet.yaml")
def apply(
    path: FleetFile,
    yes: Yes = False,
    take_over: Annotated[
        bool, typer.Option("--take-over", help="Queue, and wait for hand-written bridges to go.")
    ] = False,
    output: FormatOption = Format.TEXT,
) -> None:
    """Show the difference, ask, do one rollout and exit."""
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
        async with opened(applying.without_linger(load_fleet(path, to_apply=True))) as daemon:
            result["applied"] = await applying.apply(daemon, confirm, take_over=take_over)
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


@examples("fleet.yaml")
def teardown(path: FleetFile, output: FormatOption = Format.TEXT) -> None:
    """Remove all that we have put on the brokers. Stop the daemon first. Queues are flushed first."""

    async def work() -> tuple[int, list[str]]:
        async with opened(removing.sharing_nothing(load_fleet(path, to_apply=True))) as daemon:
            removed, brokers = await removing.teardown(daemon), daemon.situation().observed.brokers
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
