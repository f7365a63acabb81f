"""Checks on a config before a broker sees it: a reload of a bad config can crash Mosquitto 2.1."""

import re
from collections.abc import Collection
from pathlib import Path

from bridges.connection import Connection
from bridges.mosquitto.generated.readback import ConfigError, read_connections
from bridges.mosquitto.handwritten.access_files import access_file_fault
from bridges.mosquitto.handwritten.broker_config import INCLUDE_DIR, BrokerConfig, ReadFile
from bridges.mosquitto.handwritten.listeners import listeners_in, reload_hazard
from bridges.mosquitto.version import V2_1, Version

# On its way out `--test-config` overwrites the persistence file and deletes the pid file and Unix sockets, as a
# broker that shuts down would. So it is only ever shown copies, without the lines that make it touch anything.
_SIDE_EFFECTS = re.compile(r"^ *(persistence|pid_file|log_dest)\w* .*$", re.MULTILINE)
_UNIX_LISTENER = re.compile(r"^ *listener +0+ .*$", re.MULTILINE)


def check_meaning(text: str, connections: Collection[Connection]) -> None:
    """The text, read by Mosquitto's rules, must hold these connections and nothing else."""
    found = {
        connection.name for mode in {other.mode for other in connections} for connection in read_connections(text, mode)
    }
    if found != {connection.name for connection in connections}:
        raise ConfigError("the file does not read back as it was meant")


def reload_fault(
    config: BrokerConfig, read_file: ReadFile, open_ports: Collection[int], version: Version = V2_1
) -> str | None:
    """Why a reload would go wrong although the syntax is right. `open_ports` is empty if they are not known."""
    directives = config.directives
    for listener in listeners_in(directives, version):
        # At a listener that is new to it, Mosquitto stops reading. 2.1 has by then reset those that follow.
        is_socket = listener.port and "listener" in listener.options and listener.options.get("protocol") != "http_api"
        if is_socket and open_ports and listener.port not in open_ports:
            return f"it has a listener on {listener.port} that is not open, and only a restart opens one"
    return (reload_hazard(directives) if version >= V2_1 else None) or access_file_fault(config, read_file, version)


class SyntaxTrial:
    """A copy of a whole config, laid out under a scratch directory, for Mosquitto 2.1 to parse."""

    def __init__(self, config: BrokerConfig, scratch: Path) -> None:
        self.main = scratch / "main.conf"
        self._originals = {self.main: config.path}
        texts: dict[Path, str] = {}

        def copy_directory(line: re.Match[str]) -> str:
            directory = scratch / str(line.start())
            texts[directory / "empty"] = ""
            for path, text in config.included.get(config.place(line[1]), {}).items():
                self._originals[directory / path.name], texts[directory / path.name] = path, text
            return f"include_dir {directory}"

        texts[self.main] = INCLUDE_DIR.sub(copy_directory, config.text)
        self.files = {
            path: _UNIX_LISTENER.sub(f"listener 0 {scratch}/socket", _SIDE_EFFECTS.sub("#", text))
            for path, text in texts.items()
        }
        self.arguments = ("--test-config", "-c", str(self.main))

    def write(self) -> None:
        for path, text in self.files.items():
            path.parent.mkdir(exist_ok=True)
            path.write_text(text, "utf-8", "surrogateescape")

    def judge(self, status: int, output: bytes) -> None:
        if status != 0:
            errors = " ".join(re.findall(r"Error.*", output.decode(errors="replace"))[:2])
            for copy, original in self._originals.items():
                errors = errors.replace(str(copy), str(original))
            raise ConfigError(errors or f"mosquitto --test-config exited with {status}")
