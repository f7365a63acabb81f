"""Config files on this host."""

import contextlib
import os
from pathlib import Path


def read_file(path: Path) -> str:
    return path.read_text("utf-8", "surrogateescape")


def read_directory(directory: Path) -> dict[Path, str]:
    """Raises if the directory cannot be listed, which `Path.glob` would hide."""
    return {path: read_file(path) for path in sorted(directory.iterdir()) if path.suffix == ".conf"}


def write_atomically(
    path: Path, text: str, mode: int = 0o644, *, durable: bool = True, owner: int | None = None, group: int = -1
) -> None:
    """A reader, or a crash, sees the old file or the new one."""
    # The draft's name does not end in .conf, so a broker that reloads meanwhile passes over it.
    draft = path.with_name(f".{path.name}.tmp")
    try:
        # Whoever else can write to the directory must not lead us, by a link, to another file.
        draft.unlink(missing_ok=True)
        with os.fdopen(
            os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w", encoding="utf-8", errors="surrogateescape"
        ) as file:
            os.fchmod(file.fileno(), mode)
            if owner is not None:
                os.fchown(file.fileno(), owner, group)
            file.write(text)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    if durable:
        _sync(path.parent)


def remove_durably(path: Path) -> None:
    """A crash does not bring the file back."""
    with contextlib.suppress(FileNotFoundError):
        path.unlink()
        _sync(path.parent)


def _sync(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
