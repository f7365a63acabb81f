"""Replacing a file so that a reader, or a crash, sees the old one or the new one."""

import os
from pathlib import Path


def write_atomically(path: Path, text: str, mode: int = 0o644, *, durable: bool = True) -> None:
    # The draft's name does not end in .conf, so a broker that reloads meanwhile passes over it.
    draft = path.with_name(f".{path.name}.tmp")
    try:
        # Whoever else can write to the directory must not lead us, by a link, to another file.
        draft.unlink(missing_ok=True)
        with draft.open("x", encoding="utf-8", newline="\n") as file:
            os.fchmod(file.fileno(), mode)
            file.write(text)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    if durable:
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
