"""The Paho interoperability tests on one broker, and with their two clients on different brokers of a fleet.

python -m benchmarks.interop CHECKOUT [TEST...], where CHECKOUT is one of github.com/eclipse-paho/paho.mqtt.testing

Each test gets fresh brokers. The suite knows one address, so a proxy sends its second client to the second broker.
"""

import argparse
import asyncio
import contextlib
import re
import sys
from pathlib import Path

from benchmarks.brokers import fleet_of_2_1
from bridges.address import Address
from orchestrator.waiting import all_of
from tests.support.outside import await_status

SUITES = {"MQTT 5": "client_test5", "MQTT 3.1.1": "client_test"}
ONE, BRIDGES, PLUGIN = "one broker", "bridges alone", "with the plugin"
DECLARED = "with the plugin, and `subscribes: ['#']`"  # which shows the tests that publish before a route can exist
SECOND_CLIENT = b"myclientid2"
AT_ONCE, PATIENCE_SECONDS = 4, 90
# The suite sets these only when it is run as a script, and then always runs all of its tests.
RUNNER = """
import importlib, os, sys, unittest
suite = importlib.import_module(sys.argv[1])
suite.host, suite.port, suite.topic_prefix = "127.0.0.1", int(sys.argv[3]), "client_test5/"
suite.topics = "TopicA", "TopicA/B", "Topic/C", "TopicA/C", "/TopicA"
suite.wildtopics = "TopicA/+", "+/C", "#", "/#", "/+", "+/+", "TopicA/#"
suite.nosubscribe_topics = ("test/nosubscribe",)
os._exit(not unittest.TextTestRunner().run(unittest.TestSuite([suite.Test(sys.argv[2])])).wasSuccessful())
"""


async def pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.suppress(OSError), contextlib.closing(writer):
        while data := await reader.read(65_536):
            writer.write(data)


async def proxy(front: Address, first: Address, second: Address) -> asyncio.Server:
    async def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError, asyncio.CancelledError):
            hello = await reader.read(65_536)
            back_reader, back_writer = await asyncio.open_connection(*(second if SECOND_CLIENT in hello else first))
            back_writer.write(hello)
            await asyncio.gather(pump(reader, back_writer), pump(back_reader, writer))

    return await asyncio.start_server(accept, *front)


async def complaint(directory: Path, module: str, test: str, front: Address, backs: list[Address]) -> str | None:
    """The first error that the test prints, if it fails."""
    async with await proxy(front, *backs):
        command = sys.executable, "-c", RUNNER, module, test, str(front.port)
        pipes = {"stdout": asyncio.subprocess.DEVNULL, "stderr": asyncio.subprocess.PIPE}
        process = await asyncio.create_subprocess_exec(*command, cwd=directory, **pipes)
        try:
            _, said = await asyncio.wait_for(process.communicate(), PATIENCE_SECONDS)
        except TimeoutError:
            process.kill()
            await process.wait()
            return "it did not end"
    errors = re.findall(r"^\w*(?:Error|Exception)\b.*", said.decode(errors="replace"), re.MULTILINE)
    return (errors or ["it failed"])[0][:160] if process.returncode else None


async def failure(directory: Path, module: str, test: str, setting: str) -> str | None:
    subscribes = ["#"] if setting == DECLARED else []
    async with fleet_of_2_1("a b", with_plugin=setting in (PLUGIN, DECLARED), subscribes=subscribes) as rig:
        if setting != ONE:
            rig.spawn_daemon()
            await await_status(rig.sandbox.listen, lambda status: status["state"] == "converged")
        backs = [rig.brokers[name].address for name in ("aa" if setting == ONE else "ab")]
        # The suite waits only half a second for a CONNACK, and setting up another test's fleet can block this event
        # loop for longer. So the proxy gets a loop of its own.
        running = complaint(directory, module, test, rig.sandbox.free_address(), backs)
        return await asyncio.to_thread(asyncio.run, running)


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("tests", nargs="*")
    options = parser.parse_args()
    directory, slots = options.checkout / "interoperability", asyncio.Semaphore(AT_ONCE)

    async def run(*arguments: str) -> str | None:
        async with slots:
            return await failure(directory, *arguments)

    for title, module in SUITES.items():
        every = re.findall(r"def (test\w+)\(self\)", (directory / f"{module}.py").read_text())
        tests, failed_on_one = [test for test in every if not options.tests or test in options.tests], set[str]()
        for setting in (ONE, BRIDGES, PLUGIN, DECLARED):
            results = zip(tests, await all_of(run(module, test, setting) for test in tests), strict=True)
            failed = {test: why for test, why in results if why}
            print(f"{title}, {setting}: {len(tests) - len(failed)} of {len(tests)} pass", flush=True)
            for test in sorted(failed.keys() - failed_on_one):
                print(f"  {test}: {failed[test]}", flush=True)
            failed_on_one = set(failed) if setting == ONE else failed_on_one


if __name__ == "__main__":
    asyncio.run(main())
