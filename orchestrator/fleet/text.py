"""Users' files as text, and the mistakes found in them."""

import codecs
import gzip
import io
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

from orchestrator.errors import BadInputError
from orchestrator.words import count

MAX_FILE_BYTES = 64 * 2**20
_COMMENT_LINE = re.compile(rb"^[ \t]*#[^\r\n]*", re.MULTILINE)
_FENCED = re.compile(r"(\s*)(```+|~~~+)[^\n`]*(\n.*\n)[ \t]*\2\s*", re.DOTALL)  # as pasted from Markdown
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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


def read_text(path: Path, *, saved_by_spreadsheet: bool = False) -> str:
    """UTF-8, or whatever a byte-order mark says.

    Where a code page could misread a topic, none is guessed; a comment line may be in any. A table's names only have
    to match the fleet's, so one may also be in Windows-1252, or in UTF-16 without a mark, and it may be gzipped.
    """
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
        if saved_by_spreadsheet and data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None)
        raise FleetError(
            Mistake(path, 0, f"cannot be read: {cause}; check the path" if cause else "is a damaged gzip file")
        ) from None
    if data.startswith(b"PK\x03\x04"):
        raise FleetError(Mistake(path, 0, "is a workbook or another ZIP file; save it as CSV"))
    if len(data) > MAX_FILE_BYTES:
        raise FleetError(Mistake(path, 0, f"is larger than the limit of {MAX_FILE_BYTES >> 20} MiB"))
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if saved_by_spreadsheet and encoding == "utf-8-sig":
        encoding = _spreadsheet_encoding(data)
    elif encoding == "utf-8-sig":
        data = _COMMENT_LINE.sub(lambda line: line[0].decode(errors="replace").encode(), data)
    try:
        text = data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        offset = max(0, data.find(0)) if "\0" in text else None
    except UnicodeDecodeError as error:
        offset = error.start
    if offset is not None:
        line = data.count(b"\n", 0, offset) + 1
        cause = f"the byte 0x{data[offset]:02x} is not text, or is of a code page that cannot be told"
        raise FleetError(Mistake(path, line, f"{cause}; save the file as UTF-8"))
    fenced = _FENCED.fullmatch(text)
    return fenced[1] + fenced[3] if fenced else text  # every line keeps its number


def _spreadsheet_encoding(data: bytes) -> str:
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if 4 * data[start::2].count(0) > len(data):
            return encoding
    return (
        "utf-8-sig" if data.startswith(codecs.BOM_UTF8) or data.decode(errors="ignore").encode() == data else "cp1252"
    )
