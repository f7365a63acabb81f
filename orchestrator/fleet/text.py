"""Users' files as text, and the mistakes found in them."""

import gzip
import io
import json
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

from orchestrator.errors import BadInputError
from orchestrator.words import count

MAX_FILE_BYTES = 64 * 2**20
_NOT_TEXT = re.compile(r"^(?![ \t]*#).*[\0\ufffd]", re.MULTILINE)  # a comment line may hold anything
_FENCED = re.compile(r"(\s*)(```+|~~~+)[^\n`]*(\n.*\n)[ \t]*\2\s*", re.DOTALL)  # as pasted from Markdown


@dataclass(frozen=True, order=True)
class Mistake:
    file: Path
    line: int  # 0 for the file as a whole
    text: str

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.text}" if self.line else f"{self.file}: {self.text}"


class FleetError(BadInputError):
    def __init__(self, *mistakes: Mistake) -> None:
        self.mistakes = sorted(set(mistakes))
        summary = f"{count(len(self.mistakes), 'mistake')}; nothing was changed."
        super().__init__("\n".join([*map(str, self.mistakes), summary]))


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, gzipped or not. A code page is refused, for none can be told."""
    try:
        with path.open("rb") as file:
            data = (gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file).read(
                MAX_FILE_BYTES + 1
            )
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None)
        raise FleetError(
            Mistake(path, 0, f"cannot be read: {cause}; check the path" if cause else "is a damaged gzip file")
        ) from None
    if data.startswith(b"PK\x03\x04"):
        raise FleetError(Mistake(path, 0, "is a workbook or another ZIP file; save it as CSV"))
    if len(data) > MAX_FILE_BYTES:
        raise FleetError(Mistake(path, 0, f"is larger than the limit of {MAX_FILE_BYTES >> 20} MiB"))
    text = io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), errors="replace").read()
    if found := _NOT_TEXT.search(text):
        cause = "holds a byte that is not text, or is of a code page such as Windows-1252"
        raise FleetError(Mistake(path, text.count("\n", 0, found.start()) + 1, f"{cause}; save the file as UTF-8"))
    fenced = _FENCED.fullmatch(text)
    return fenced[1] + fenced[3] if fenced else text  # every line keeps its number
