"""A broker's own config: its main file, and the directories that it includes."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

INCLUDE_DIR = re.compile(r"^ *include_dir +(.*\S)[ \t\r]*$", re.MULTILINE)
_ACCESS_FILE = re.compile(r"^ *(acl_file|password_file|psk_file) +(.*\S)", re.MULTILINE)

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
        named = (found for text in self.files.values() for found in _ACCESS_FILE.finditer(text))
        return ((found[1], Path(found[2])) for found in named if found[2].startswith("/"))

    def including(self, path: Path, text: str) -> "BrokerConfig | None":
        """The config as it would be with this file written; None if the broker would not read the file."""
        for directory, files in self.included.items():
            if directory == path.parent or directory.resolve() == path.parent.resolve():
                return replace(self, included={**self.included, directory: {**files, directory / path.name: text}})
        return None
