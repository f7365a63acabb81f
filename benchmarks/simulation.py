"""The control loop against model brokers, with the faults that each seed picks.

python -m benchmarks.simulation [--seeds 10000] [--first 0] [--routed]
python -m benchmarks.simulation --replay SEED    # prints each event, and the daemon's log
"""

import argparse
import asyncio
import gc
import itertools
import logging
import multiprocessing
import sys
import time
from collections import Counter

from tests.simulation.scenario import SeedError, is_routed, simulate


def outcome(seed: int) -> tuple[str | None, float, Counter[str]]:
    """The failure if there is one, the virtual seconds, and what happened."""
    logging.disable()
    try:
        events = simulate(seed)
    except SeedError as error:
        return str(error), 0, Counter()
    return None, events[-1].time, Counter(event.what if event.kind == "scenario" else event.kind for event in events)


def replay(seed: int) -> None:
    class VirtualTime(logging.Formatter):
        def formatTime(self, record: logging.LogRecord, datefmt: str | None = None) -> str:  # noqa: N802
            return f"{asyncio.get_running_loop().time():.6f}"

    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(VirtualTime("%(asctime)s log: %(message)s"))
    logging.basicConfig(level=logging.DEBUG, handlers=[handler])
    simulate(seed, show=print)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--routed", action="store_true", help="only the seeds in which the plugin routes")
    parser.add_argument("--replay", type=int, metavar="SEED")
    options = parser.parse_args()
    if options.replay is not None:
        replay(options.replay)
        return 0
    began, failed, seconds, happened = time.monotonic(), 0, 0.0, Counter[str]()
    gc.freeze()  # so that no collection walks through the imported libraries
    with multiprocessing.Pool() as pool:
        chosen = (seed for seed in itertools.count(options.first) if is_routed(seed) or not options.routed)
        seeds = itertools.islice(chosen, options.seeds)
        for done, (failure, virtual, kinds) in enumerate(pool.imap(outcome, seeds, chunksize=10), 1):
            if done % 500 == 0:
                print(f"{done:,} seeds after {time.monotonic() - began:.0f} s", file=sys.stderr)
            if failure:
                print(failure, flush=True)
            failed, seconds, happened = failed + bool(failure), seconds + virtual, happened + kinds
    took = time.monotonic() - began
    print(f"{options.seeds:,} seeds, {failed} failed; {seconds / 3600:.0f} virtual hours in {took:.0f} s.")
    print(", ".join(f"{kind} {number:,}" for kind, number in sorted(happened.items()) if not kind.startswith("mended")))
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
