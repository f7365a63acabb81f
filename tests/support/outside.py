"""The daemon as an operator sees it: commands, HTTP, processes and the brokers' logs."""

import asyncio
import contextlib
import json
import time
from pathlib import Path

import psutil
import yaml

from tests.support.commands import COMMAND, bridgewright
from tests.support.rig import PATIENCE, http_get, polling


async def command(*arguments, **options):
    """Runs in a thread, so that the test's MQTT clients are served meanwhile."""
    return await asyncio.to_thread(bridgewright, *arguments, **options)


async def succeed(*arguments, **options):
    result = await command(*arguments, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


async def stop(process):
    process.terminate()
    assert await asyncio.to_thread(process.wait, PATIENCE) == 0


async def status_at(listen):
    """None while nothing answers."""
    code, text = await http_get(listen, "/status.json")
    return json.loads(text) if code == 200 else None


async def await_status(listen, condition, seconds=PATIENCE):
    async for _ in polling(seconds):
        if (status := await status_at(listen)) and condition(status):
            return status
    shown = status and {key: status[key] for key in ("state", "attention", "links", "rollout")}
    raise AssertionError(f"the status is still {shown}")


def links_up(status):
    return {"".join(link["brokers"]) for link in status["links"] if link["up"]}


def has_converged(status, links):
    return status["state"] == "converged" and links_up(status) == links


def star(hub):
    """A latency table for a, b and c whose lightest tree has this broker in the middle."""
    return {one: {other: 10 if hub in (one, other) else 100 for other in "abc" if other > one} for one in "ab"}


async def await_route(rig, source, topic, subscriber, seconds=PATIENCE):
    """Publishes until a message arrives, because what is published before a route exists does not."""
    deadline, sent = time.monotonic() + seconds, []
    while not any(subscriber.received[message] for message in sent):
        assert time.monotonic() < deadline, f"{topic} from {source} has no route after {seconds:.0f} s"
        sent.append(await rig.publish(source, topic))
        await asyncio.sleep(0.1)


def relays(rig):
    """The running relays, by the path of their configs. They are Mosquittos in the rig that are not its brokers."""
    brokers, found = {broker.config for broker in rig.brokers.values()}, {}
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            words = process.cmdline()
            if words[-2:-1] == ["-c"] and Path(words[-1]).is_relative_to(rig.sandbox.directory):
                found[Path(words[-1])] = process
    return {config: process for config, process in found.items() if config not in brokers}


class Site:
    """A fleet file for the rig's brokers, with a `state_dir` and a `listen` of its own."""

    def __init__(self, rig, name, **settings):
        self._rig, self._name, self.listen = rig, name, rig.sandbox.free_address()
        self.fleet_file, self.state_dir = rig.sandbox.directory / f"{name}.yaml", rig.sandbox.directory / name
        own = {"listen": str(self.listen), "state_dir": str(self.state_dir), "brokers": rig.entries}
        self.fleet_file.write_text(yaml.safe_dump(own | settings))
        self.process = None

    def start_daemon(self):
        self.process = self._rig.spawn(*COMMAND, "run", self.fleet_file, log=f"{self._name}.log")

    async def state(self):
        status = await status_at(self.listen)
        return status and status["state"]
