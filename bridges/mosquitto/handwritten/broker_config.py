"""A broker's own config, read as Mosquitto's conf.c reads it: its main file, and the directories that it includes."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

INCLUDE_DIR = re.compile(r"^ *include_dir +(.*\S)[ \t\r]*$", re.MULTILINE)
# Paths, names, secrets and lists take the rest of their line. Any other option takes one word, and ignores the rest.
_TAKES_THE_LINE = re.compile(
    r"\w*(file|path|_dir|_location|_prefix|_prefixes|topic)|((local|remote)_)?(clientid|username|password)"
    r"|(auth_|global_)?plugin|(plugin|auth_opt)_.+|listener|address|addresses|bind_\w+|mount_point|psk_hint|user"
    r"|accept_protocol_versions"
)
# The options of the acl-file and password-file plugins of 2.1 count too.
_RELOADED_FILE = re.compile(r"(plugin_opt_|auth_opt_)?(acl|password)_file|psk_file|certfile|keyfile|crlfile")

ReadFile = Callable[[Path], str]
ReadDirectory = Callable[[Path], Mapping[Path, str]]


class Directive(NamedTuple):
    """A line of a config. Its value is what Mosquitto takes from it, so `allow_anonymous true # for now` has "true"."""

    key: str
    value: str
    path: Path
    line: int

    @property
    def place(self) -> str:
        return f"{self.path}:{self.line}"


def config_named_by(command: Sequence[str]) -> str | None:
    return next((value for flag, value in pairwise(command) if flag in ("-c", "--config-file")), None)


def is_true(value: str | None) -> bool:
    return value in ("true", "1")


def directives_in(path: Path, text: str) -> Iterator[Directive]:
    for number, line in enumerate(text.split("\n"), 1):
        key, _, rest = line.strip().partition(" ")
        if key and not key.startswith("#"):
            value = rest.strip()
            yield Directive(key, value if _TAKES_THE_LINE.fullmatch(key) else value.partition(" ")[0], path, number)


def in_reading_order(paths: Iterable[Path]) -> list[Path]:
    """The files of one directory. Mosquitto sorts their names letter by letter, and case decides only a tie."""
    return sorted(paths, key=lambda path: list(zip((name := os.fsencode(path.name)).upper(), name, strict=True)))


@dataclass(frozen=True)
class BrokerConfig:
    path: Path
    text: str = field(repr=False)
    working_directory: Path = Path("/")
    included: Mapping[Path, Mapping[Path, str]] = field(default_factory=dict, repr=False)  # by directory, then by file

    @classmethod
    def read(
        cls, path: Path, working_directory: Path, read_file: ReadFile, read_directory: ReadDirectory
    ) -> "BrokerConfig":
        main = cls(path, read_file(path), working_directory)
        directories = (main.place(value) for key, value, *_ in main.directives if key == "include_dir")
        return replace(main, included={directory: read_directory(directory) for directory in directories})

    @classmethod
    def of_command(
        cls, command: Sequence[str], working_directory: Path, read_file: ReadFile, read_directory: ReadDirectory
    ) -> "BrokerConfig | None":
        """The config that a broker's command line names."""
        named = config_named_by(command)
        return (
            None if named is None else cls.read(working_directory / named, working_directory, read_file, read_directory)
        )

    def place(self, as_written: str) -> Path:
        return Path(os.path.normpath(self.working_directory / as_written))

    @property
    def files(self) -> dict[Path, str]:
        return {self.path: self.text} | {path: text for files in self.included.values() for path, text in files.items()}

    @property
    def directives(self) -> list[Directive]:
        """In the order in which the broker reads them. Only the main file can include a directory."""
        found = []
        for directive in directives_in(self.path, self.text):
            found.append(directive)
            files = self.included.get(self.place(directive.value), {}) if directive.key == "include_dir" else {}
            for path in in_reading_order(files):
                found += directives_in(path, files[path])
        return found

    def access_files(self) -> Iterator[tuple[str, Path]]:
        """The options and files that a reload reads. Without one, Mosquitto 2.1 exits or loses a listener's TLS."""
        directives = self.directives
        has_engine = any(key == "tls_engine" for key, *_ in directives)  # whose keyfile need not be a file
        for key, value, *_ in directives:
            if value and _RELOADED_FILE.fullmatch(key) and not (has_engine and key == "keyfile"):
                yield key, self.working_directory / value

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
