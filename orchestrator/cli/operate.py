"""`bridgewright pause`, `resume` and `teardown`."""

import asyncio
import logging
from pathlib import Path

from orchestrator.cli.output import Format, print_json
from orchestrator.fleet.load import load_fleet
from orchestrator.rollout.state import State
from orchestrator.words import count


def set_paused(path: Path, paused: bool) -> None:
    State(load_fleet(path).state_dir).set_paused(paused)
    print("Changes are paused; one that is under way will finish." if paused else "Changes are resumed.")


def tear_down(path: Path, output: Format) -> None:
    from orchestrator.daemon.teardown import teardown

    logging.getLogger("orchestrator.daemon.progress").setLevel(logging.ERROR)
    removed = asyncio.run(teardown(load_fleet(path, to_apply=True)))
    if output is Format.JSON:
        print_json({"removed": removed})
    else:
        print(f"Removed {count(removed, 'connection')}; nothing of ours is left on the brokers.")
