"""The units that run the daemon and the agent, and the places that both hosts use."""

import os
import re
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

from orchestrator.errors import BadInputError
from orchestrator.install.changes import Change, File, Step, command

SETTINGS = Path("/etc/bridgewright")
UNITS = Path("/etc/systemd/system")
_IN_TEMPLATES = "/opt/bridgewright/bin/bridgewright"


def template(name: str) -> str:
    return (files("orchestrator.install") / "templates" / name).read_text()


def require_root_and_systemd(name: str) -> None:
    if os.geteuid():
        raise BadInputError(f"`{name}` changes files in /etc; run it as root.")
    if not Path("/run/systemd/system").is_dir():
        raise BadInputError(f"`{name}` needs systemd. Without it, see docs/deployment.md.")


def unit_file(name: str, user: str | None = None, writable: Path | None = None) -> File:
    """It starts the program that is running now."""
    program = Path(sys.executable).with_name("bridgewright")
    start = str(program) if program.exists() else f"{sys.executable} -P -m orchestrator"
    for path in (Path(__file__), Path(sys.executable), Path(sys.executable).resolve()):
        if path.parts[1] in ("home", "root", "tmp") or " " in str(path):
            raise BadInputError(
                f"A service cannot use {path}; install Bridgewright under /opt, with the system's Python."
            )
    text = template(name).replace(_IN_TEMPLATES, start)
    text = text.replace("User=mosquitto", f"User={user}") if user else text
    text = re.sub("(?m)^ReadWritePaths=.*", lambda _: f"ReadWritePaths={writable}", text) if writable else text
    return File(UNITS / name, text, summary=f"a sandboxed service that runs {start}")


def is_active(unit: str) -> bool:
    return _holds("is-active", unit)


def is_running(unit: str) -> bool:
    """And enabled, so that it is back after a reboot."""
    return is_active(unit) and _holds("is-enabled", unit)


def _holds(question: str, unit: str) -> bool:
    return not subprocess.call(["systemctl", "--quiet", question, unit], stderr=subprocess.DEVNULL)


def starting(unit: str) -> list[Step]:
    return [command("systemctl", *words) for words in (["daemon-reload"], ["enable", unit], ["restart", unit])]


def removing(unit: str) -> list[Change]:
    if not (UNITS / unit).exists():
        return []
    return [command("systemctl", "disable", "--now", unit), File(UNITS / unit, None)]
