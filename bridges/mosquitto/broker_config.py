"""A broker's own config: its main file, and the directories that it includes."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

INCLUDE_DIR = re.compile(r"^ *include_dir +(.*\S)[ \t\r]*$", re.MULTILINE)
# The options of the acl-file and password-file plugins of 2.1 count too.
_ACCESS_FILE = re.compile(r"^ *((?:plugin_opt_|auth_opt_)?(?:acl|password)_file|psk_file) +(.*\S)", re.MULTILINE)

ReadFile = Callable[[Path], str]
ReadDirectory = Callable[[Path], Mapping[Path, str]]


@dataclass(frozen=True)
class BrokerConfig:
    path: Path
    text: str = field(repr=False)
    working_directory: Path = Path("/")
    included: Mapping[Path, Mapping[Path, str]] = field(default_factory=dict, repr=False)  # by directory, then by file

    @classmethod
    def of_command(
        cls, command: Sequence[str], working_directory: Path, read_file: ReadFile, read_directory: ReadDirectory
    ) -> "BrokerConfig | None":
        """The config that a broker's command line names."""
        for flag, value in pairwise(command):
            if flag in ("-c", "--config-file"):
                main = cls(working_directory / value, read_file(working_directory / value), working_directory)
                directories = map(main.place, INCLUDE_DIR.findall(main.text))
                return replace(main, included={directory: read_directory(directory) for directory in directories})
        return None

    def place(self, as_written: str) -> Path:
        return Path(os.path.normpath(self.working_directory / as_written))

    @property
    def files(self) -> dict[Path, str]:
        return {self.path: self.text} | {path: text for files in self.included.values() for path, text in files.items()}

    def access_files(self) -> Iterator[tuple[str, Path]]:
        """The options and files that a reload reads. Mosquitto 2.1 exits if it cannot open one."""
        named = (found for text in self.files.values() for found in _ACCESS_FILE.finditer(text))
        return ((found[1], self.working_directory / found[2].strip()) for found in named)

    def included_as(self, path: Path) -> Path | None:
        """The path by which the broker would include this file; None if it would not."""
        for directory in self.included:
            if directory == path.parent or directory.resolve() == path.parent.resolve():
                return directory / path.name
        return None

    def including(self, path: Path, text: str) -> "BrokerConfig | None":
        """The config as it would be with this file written; None if the broker would not read the file."""
        if own := self.included_as(path):
            return replace(self, included={**self.included, own.parent: {**self.included[own.parent], own: text}})
        return None
