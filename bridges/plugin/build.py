"""Compiling the plugin, trying it, and the config lines that load it."""

import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from bridges.mosquitto.syntax import encode_value

SOURCES = Path(__file__).with_name("c")
LIBRARY_NAME, CONFIG_NAME = "bridgewright-plugin.so", "bridgewright-plugin.conf"
_FLAGS = ("-std=gnu11", "-I.", "-O2", "-shared", "-fPIC", "-pthread", "-fvisibility=hidden", "-s")


class BuildError(Exception):
    """The message says what to install, or what the compiler said."""


def compile_plugin(target: str | None = None, flags: Sequence[str] = ()) -> bytes:
    """For this machine, or for a target as Zig names it, such as aarch64-linux-musl."""
    with tempfile.TemporaryDirectory() as scratch:
        library = Path(scratch, LIBRARY_NAME)
        sources = sorted(str(path.relative_to(SOURCES)) for path in SOURCES.rglob("*.c"))
        command = [*_compiler(target), *_FLAGS, *flags, *sources, "-o", str(library)]
        try:
            result = subprocess.run(command, cwd=SOURCES, capture_output=True, text=True, errors="replace", check=False)
        except OSError as error:
            raise BuildError(f"{command[0]} cannot be run: {error.strerror}") from None
        if result.returncode:
            raise BuildError(f"the compiler failed; it needs the C library's headers too:\n{result.stderr[-2000:]}")
        return library.read_bytes()


def config_text(directory: Path, daemon_user: str | None) -> str:
    """Only a global plugin sees the broker's own bridges under `per_listener_settings`."""
    lines = [
        "# Loads Bridgewright's plugin at the broker's next start. To do without it, delete this file first.",
        f"global_plugin {encode_value(str(directory / LIBRARY_NAME), whole_line=True)}",
    ]
    if daemon_user is not None:
        lines.append(f"plugin_opt_daemon_user {encode_value(daemon_user, whole_line=True)}")
    return "\n".join(lines) + "\n"


def check_that_it_loads(program: Path, library: bytes, directory: Path) -> None:
    """A broker does not start with a plugin that it cannot load, so a second Mosquitto tries it first.

    A trial that cannot run, as under an AppArmor profile, says nothing against the library.
    """
    with suppress(OSError, subprocess.TimeoutExpired), tempfile.TemporaryDirectory(dir=directory) as scratch:
        path, config = Path(scratch, LIBRARY_NAME).absolute(), Path(scratch, "trial.conf")
        path.write_bytes(library)
        # The plugin refuses an unknown option, so the broker ends just after the load, before it opens a listener.
        config.write_text(f"user root\n{config_text(path.parent, None)}plugin_opt_trial true\n")
        log = subprocess.run([program, "-c", config], capture_output=True, timeout=10, check=False).stderr
        if found := re.search(r"Load error: (.*)", log.decode(errors="replace")):
            raise BuildError(
                f"{program} cannot load it: {found[1].replace(f'{path}: ', '')}. The compiler must fit the broker's "
                f"processor and C library, and {directory} must not be mounted noexec."
            )


def _compiler(target: str | None) -> list[str]:
    if not target and (own := os.environ.get("CC") or next(filter(shutil.which, ("cc", "gcc", "clang")), None)):
        return shlex.split(own)
    if importlib.util.find_spec("ziglang"):
        return [sys.executable, "-m", "ziglang", "cc", *([f"--target={target}"] if target else [])]
    own = "" if target else "install gcc and libc6-dev, or "
    raise BuildError(f"no compiler for it was found; {own}add the extra `plugin`, which is `pip install ziglang`")
