"""Brokers with the plugin. In tests it is built with warnings as errors, and runs under AddressSanitizer and UBSan."""

import functools
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from bridges.plugin.build import CONFIG_NAME, LIBRARY_NAME, compile_plugin, config_text
from tests.support.needs import lacking
from tests.support.once import once
from tests.support.rig import eventually

STRICT = ("-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror")
SANITIZED = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all")
# Another machine's target, and a program that runs its Mosquitto here, as scripts/test-plugin-on sets them.
_TARGET, _, _ITS_PROGRAM = os.environ.get("BRIDGEWRIGHT_TEST_TARGET", "").partition(":")
_WRONG_CLOCK = """
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>
int clock_gettime(clockid_t clock, struct timespec *now) {
    int result = syscall(SYS_clock_gettime, clock, now);
    now->tv_sec += clock == CLOCK_REALTIME && access(FLAG, F_OK) == 0 ? SECONDS : 0;
    return result;
}
"""


def need_a_compiler():
    if not shutil.which("cc"):
        lacking("the plugin needs a C compiler")


@functools.cache
def library(*, sanitized=False):
    """The plugin, compiled once for the whole run."""
    need_a_compiler()
    flags = (*STRICT, *(SANITIZED if sanitized else ()))
    return once("sanitized.so" if sanitized else "plugin.so", lambda: compile_plugin(_TARGET or None, flags))


@functools.cache
def _sanitizer():
    """The path of the sanitizer's runtime, and a library that starts it.

    Left to itself, the sanitizer starts at the first malloc. That is inside p11-kit's call of newlocale, whose lock it
    then corrupts, and the broker hangs as it exits. A library that is initialised first starts it sooner.
    """
    with tempfile.TemporaryDirectory() as scratch:
        first = Path(scratch, "first.so")
        command = ["cc", "-shared", "-fPIC", "-fsanitize=address", "-Wl,-z,initfirst", "-xc", "-", "-o", first]
        subprocess.run(command, input=b"int unused = 1;", check=True)
        return subprocess.check_output(["cc", "-print-file-name=libasan.so"], text=True).strip(), first.read_bytes()


def install(broker, daemon_user=None, *, sanitized=True):
    """For the broker's next start. Relays run the plain program all the same."""
    if _TARGET:
        broker.program, sanitized = Path(_ITS_PROGRAM), False
    (broker.include_dir / LIBRARY_NAME).write_bytes(library(sanitized=sanitized))
    (broker.include_dir / CONFIG_NAME).write_text(config_text(broker.include_dir, daemon_user))
    if sanitized and broker.program != (wrapper := broker.home / "mosquitto"):
        runtime, starter = _sanitizer()
        (first := broker.home / "first.so").write_bytes(starter)
        # Mosquitto has leaks of its own. Those of the plugin's making are looked for in the stacks.
        options = "exitcode=0:fast_unwind_on_malloc=0:malloc_context_size=8"
        wrapper.write_text(
            f'#!/bin/sh\nLD_PRELOAD={runtime}:{first} ASAN_OPTIONS={options} exec {broker.program} "$@"\n'
        )
        wrapper.chmod(0o755)
        broker.program = wrapper


def install_with_a_wrong_clock(broker, seconds):
    """Returns a path. While a file is there, the broker's wall clock is so many seconds ahead."""
    install(broker, sanitized=False)
    flag, clock, wrapper = (broker.home / name for name in ("wrong-clock", "clock.so", "mosquitto"))
    command = ["cc", "-shared", "-fPIC", f'-DFLAG="{flag}"', f"-DSECONDS={seconds}", "-xc", "-", "-o", clock]
    subprocess.run(command, input=_WRONG_CLOCK, text=True, check=True)
    wrapper.write_text(f'#!/bin/sh\nLD_PRELOAD={clock} exec {broker.program} "$@"\n')
    wrapper.chmod(0o755)
    broker.program = wrapper
    return flag


async def add_with_plugin(rig, names, daemon_user=None, **options):
    await rig.add(names, "2.1", start=False, **options)
    for name in names.split():
        install(rig.brokers[name], daemon_user)
        await rig.brokers[name].start()


async def assert_sanitizers_are_quiet(rig):
    for broker in rig.brokers.values():
        await broker.stop()
        log = broker.log.read_text(errors="replace") if broker.process else ""
        assert "ERROR: AddressSanitizer" not in log, log[-4000:]
        assert "runtime error" not in log, log[-4000:]
        leaks = "".join(re.findall(r"^ +#\d+ .*\n", log, re.MULTILINE))
        assert LIBRARY_NAME not in leaks, leaks
        assert not re.search(r"mosquitto_property_(add|read)_", leaks), leaks


async def await_routing(rig):
    """Returns once the plugin routes the fleet, and no plain connection is left."""
    await eventually(lambda: rig.daemon.plans.wanted and rig.daemon.plans.wanted.routed, "routing by the plugin")
    await rig.converge()


def dialling(rig):
    """The owner and the peer of each live connection."""
    return sorted("".join(connection.ends) for connection in rig.live())


async def restart(rig, names, *, kill=False, plugin=None):
    """All stop before any starts. `plugin` is whether they then have it; by default as before."""
    brokers = [rig.brokers[name] for name in names.split()]
    for broker in brokers:
        await broker.stop(kill=kill)
        if plugin:
            install(broker)
        elif plugin is False:
            (broker.include_dir / CONFIG_NAME).unlink()
    for broker in brokers:
        await broker.start()
