"""A broker's own config: its main file, and the directories that it includes."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

INCLUDE_DIR = re.compile(r"^ *include_dir +(.*\S)[ \t]*$", re.MULTILINE)


@dataclass(frozen=True)
class BrokerConfig:
    path: Path
    text: str
    working_directory: Path = Path("/")
    included: Mapping[Path, Mapping[Path, str]] = field(default_factory=dict)  # by directory, then by file

    @classmethod
    def read(cls, path: Path, working_directory: Path) -> "BrokerConfig":
        main = cls(path, _read(path), working_directory)
        directories = map(main.directory, INCLUDE_DIR.findall(main.text))
        return replace(main, included={directory: read_directory(directory) for directory in directories})

    def directory(self, as_written: str) -> Path:
        return (self.working_directory / as_written).resolve()

    @property
    def files(self) -> dict[Path, str]:
        return {self.path: self.text} | {path: text for files in self.included.values() for path, text in files.items()}

    def including(self, path: Path, text: str) -> "BrokerConfig | None":
        """The config as it would be with this file written; None if the broker would not read the file."""
        directory = path.parent.resolve()
        if directory not in self.included:
            return None
        files = {**self.included[directory], directory / path.name: text}
        return replace(self, included={**self.included, directory: files})


def read_directory(directory: Path) -> dict[Path, str]:
    return {path: _read(path) for path in sorted(directory.glob("*.conf"))}


def _read(path: Path) -> str:
    return path.read_text("utf-8", "surrogateescape")
