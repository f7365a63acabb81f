"""Mosquitto's releases, as far as they differ for us."""

import re
from typing import NamedTuple


class Version(NamedTuple):
    major: int
    minor: int

    @classmethod
    def find(cls, text: str) -> "Version | None":
        found = re.search(r"mosquitto version (\d{1,3})\.(\d{1,3})", text)
        return cls(int(found[1]), int(found[2])) if found else None

    def __str__(self) -> str:
        return f"{self.major}.{self.minor}"


V2_0 = Version(2, 0)
V2_1 = Version(2, 1)
