"""Changes to a host, as values that can be shown before they are made."""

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
from orchestrator.errors import BadInputError, OperationError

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
    is_ours: bool = False  # and so is all that comes to be in it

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
    # The way back, once it has begun: what comes before the files are put back, and what comes after.
    undo: Sequence["Change"] = ()
    afterwards: Sequence["Change"] = ()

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
    return [change for change in changes if change.is_needed()]


def make_all(changes: Iterable[Change]) -> None:
    for change in changes:
        try:
            change.make()
        except OSError as error:
            raise OperationError(f"This failed: {next(change.lines())}: {error.strerror or error}") from None


def make_all_or_none(changes: Sequence[Change], record: Sequence[Change] = ()) -> None:
    """If one fails or is interrupted, the host becomes what it was.

    The `record` is made first, and stays unless all else could be taken back, so that a second run can finish the work.
    """
    former, former_record = _as_they_are(changes), _as_they_are(record)
    begun: list[Step] = []
    try:
        for change in (*record, *changes):
            begun += [change] if isinstance(change, Step) else []
            make_all([change])
    except BaseException as error:
        undoing = [change for step in begun for change in step.undo]
        afterwards = [change for step in begun for change in step.afterwards]
        failures = _failures([*undoing, *former, *afterwards]) or _failures(former_record)
        if not isinstance(error, OperationError | BadInputError):
            raise
        outcome = "Every file was put back, and the broker runs."
        if failures:
            outcome = "\n".join(["Not all could be taken back, so run `join` or `join --undo` next:", *failures])
        raise type(error)(f"{error}\n{outcome}") from None


def _as_they_are(changes: Sequence[Change]) -> list[Change]:
    """What would put the files and directories among the changes back."""
    former: list[Change] = []
    for change in reversed(changes):
        if isinstance(change, File):
            former.append(replace(change, text=text_of(change.path)))
        elif isinstance(change, Directory):
            former.append(RemoveDirectory(change.path, only_if_empty=not change.is_ours))
    return former


def _failures(changes: Iterable[Change]) -> list[str]:
    """Makes each that is needed, whatever became of those before it."""
    failures = []
    for change in changes:
        try:
            make_all(needed([change]))
        except (OperationError, BadInputError) as error:
            failures.append(str(error))
    return failures
