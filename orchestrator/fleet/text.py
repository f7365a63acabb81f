"""Users' files as text, and the mistakes found in them."""

import codecs
from dataclasses import dataclass
from pathlib import Path

from orchestrator.errors import BadInputError
from orchestrator.words import count

MAX_FILE_BYTES = 64 * 2**20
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


def read_text(path: Path) -> str:
    """UTF-8, or whatever a byte-order mark says. A code page is not guessed: it could misread a topic."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise FleetError(Mistake(path, 0, f"cannot be read: {error.strerror}; check the path")) from None
    if len(data) > MAX_FILE_BYTES:
        raise FleetError(Mistake(path, 0, f"is larger than the limit of {MAX_FILE_BYTES >> 20} MiB"))
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        offset = data.index(0) if "\0" in text else None
    except UnicodeDecodeError as error:
        offset = error.start
    if offset is not None:
        line = data.count(b"\n", 0, offset) + 1
        raise FleetError(Mistake(path, line, f"the byte 0x{data[offset]:02x} is not text; save the file as UTF-8"))
    return text
