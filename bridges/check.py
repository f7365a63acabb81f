"""Checks on a bridge file before a broker sees it: a reload of a bad config can crash Mosquitto 2.1."""

import re
import subprocess
import tempfile
from collections.abc import Collection
from pathlib import Path

from bridges.broker_config import INCLUDE_DIR, BrokerConfig
from bridges.connection import Connection
from bridges.readback import ConfigError, read_connections

# On its way out `--test-config` overwrites the persistence file and deletes the pid file, as a broker that
# shuts down would. So it is only ever shown copies, without the lines that make it touch anything.
_SIDE_EFFECTS = re.compile(r"^ *(persistence|pid_file|log_dest)\w* .*$", re.MULTILINE)


def check_meaning(text: str, connections: Collection[Connection]) -> None:
    """The text, read by Mosquitto's rules, must hold these connections and nothing else."""
    found = {connection.name for mode in {c.mode for c in connections} for connection in read_connections(text, mode)}
    if found != {connection.name for connection in connections}:
        raise ConfigError("the file does not read back as it was meant")


def check_syntax(mosquitto: Path, config: BrokerConfig) -> None:
    """Has Mosquitto 2.1 parse a copy of a whole config."""
    with tempfile.TemporaryDirectory(prefix="bridgewright-check-") as scratch:
        originals: dict[Path, Path] = {}

        def copy(original: Path, text: str, target: Path) -> None:
            originals[target] = original
            target.write_text(_SIDE_EFFECTS.sub("#", text), "utf-8", "surrogateescape")

        def copy_directory(line: re.Match[str]) -> str:
            directory = Path(tempfile.mkdtemp(dir=scratch))
            for path, text in config.included.get(config.directory(line[1]), {}).items():
                copy(path, text, directory / path.name)
            return f"include_dir {directory}"

        main = Path(scratch, "main.conf")
        copy(config.path, INCLUDE_DIR.sub(copy_directory, config.text), main)
        command = [str(mosquitto), "--test-config", "-c", str(main)]
        result = subprocess.run(command, cwd=scratch, capture_output=True, timeout=30, check=False)
    if result.returncode != 0:
        errors = " ".join(re.findall(r"Error.*", (result.stdout + result.stderr).decode(errors="replace"))[:2])
        for target, original in originals.items():
            errors = errors.replace(str(target), str(original))
        raise ConfigError(errors or f"mosquitto --test-config exited with {result.returncode}")
