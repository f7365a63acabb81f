"""Changes to a host, as values that can be shown before they are made."""

import contextlib
import difflib
import pwd
import re
import shlex
import shutil
import subprocess
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from bridges.files import write_atomically
from orchestrator.errors import OperationError

_HASH = re.compile(r"(?<=:)\$7\$\S+")


@dataclass(frozen=True)
class File:
    """A file that exists keeps its mode and its owner."""

    path: Path
    text: str | None = field(repr=False)  # None to remove it
    mode: int = 0o644
    owner: str = "root"
    summary: str = ""  # shown in place of a text that is secret, or too long to read

    def is_needed(self) -> bool:
        return text_of(self.path) != self.text

    def lines(self) -> Iterator[str]:
        before = text_of(self.path)
        verb = "Remove" if self.text is None else "Create" if before is None else "Edit"
        yield f"{verb} {self.path}" + (f" ({self.summary})" if self.summary else "")
        if self.text is not None and not self.summary:
            # With no context, so that no line of the operator's own, such as a bridge's password, is shown.
            _, _, *changed = difflib.unified_diff((before or "").split("\n"), self.text.split("\n"), n=0, lineterm="")
            yield from (
                f"    {line[0]} {_HASH.sub('...', line[1:])}" for line in changed if line[0] != "@" and line[1:]
            )

    def make(self) -> None:
        if self.text is None:
            self.path.unlink(missing_ok=True)
        elif self.path.exists():
            found = (target := self.path.resolve()).stat()
            write_atomically(target, self.text, found.st_mode & 0o777, owner=found.st_uid, group=found.st_gid)
        else:
            write_atomically(self.path, self.text, self.mode, owner=pwd.getpwnam(self.owner).pw_uid)


@dataclass(frozen=True)
class Directory:
    path: Path
    mode: int = 0o755
    owner: str = "root"

    def is_needed(self) -> bool:
        return not self.path.is_dir()

    def lines(self) -> Iterator[str]:
        yield f"Create {self.path}/" + (f" (for the user {self.owner})" if self.owner != "root" else "")

    def make(self) -> None:
        self.path.mkdir()
        self.path.chmod(self.mode)
        shutil.chown(self.path, self.owner)


@dataclass(frozen=True)
class RemoveDirectory:
    path: Path
    only_if_empty: bool = False

    def is_needed(self) -> bool:
        return self.path.is_dir()

    def lines(self) -> Iterator[str]:
        yield f"Remove {self.path}/ " + ("if it is empty" if self.only_if_empty else "and all that is in it")

    def make(self) -> None:
        if not self.only_if_empty:
            shutil.rmtree(self.path)
        elif not any(self.path.iterdir()):
            self.path.rmdir()


@dataclass(frozen=True)
class Step:
    """Whatever is not a file. It does no harm to take it twice."""

    text: str
    make: Callable[[], object]
    warning: str | None = None

    def is_needed(self) -> bool:
        return True

    def lines(self) -> Iterator[str]:
        yield self.text
        yield from textwrap.wrap(self.warning or "", 110, initial_indent="    ", subsequent_indent="    ")


Change = File | Directory | RemoveDirectory | Step


def command(*words: str | Path) -> Step:
    return Step(f"Run {shlex.join(map(str, words))}", lambda: output_of(*words))


def output_of(*words: str | Path) -> str:
    try:
        result = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)
    except OSError as error:
        raise OperationError(f"{words[0]} cannot be run: {error.strerror}") from None
    if result.returncode:
        raise OperationError(f"`{shlex.join(map(str, words))}` failed: {result.stderr.strip()}")
    return result.stdout


def text_of(path: Path) -> str | None:
    """With its line ends as they are."""
    return path.read_bytes().decode(errors="surrogateescape") if path.exists() else None


def needed(changes: Iterable[Change]) -> list[Change]:
    return [each for each in changes if each.is_needed()]


def make_all(changes: Iterable[Change]) -> None:
    for change in changes:
        try:
            change.make()
        except OSError as error:
            raise OperationError(f"This failed: {next(change.lines())}: {error.strerror or error}") from None


@contextlib.contextmanager
def put_back_on_failure(changes: Sequence[Change]) -> Iterator[None]:
    """If the block fails or is interrupted, the files and directories among the changes become what they were."""
    former: list[Change] = []
    for each in reversed(changes):
        if isinstance(each, File):
            former.append(replace(each, text=text_of(each.path)))
        elif isinstance(each, Directory):
            former.append(RemoveDirectory(each.path, only_if_empty=True))
    try:
        yield
    except BaseException:
        make_all(needed(former))
        raise
