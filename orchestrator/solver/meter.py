"""How far a run has got."""

import numpy as np


class Meter:
    """Another thread may read it at any time: the kernels do not hold the interpreter's lock."""

    def __init__(self) -> None:
        self.stage = ""
        self.done = np.zeros(1, np.int64)
        self._total = 1

    def begin(self, stage: str, total: int) -> None:
        self.stage, self.done[0], self._total = stage, 0, max(1, total)

    def describe(self) -> str:
        return f"{self.stage}: {self.fraction:.0%}"

    @property
    def fraction(self) -> float:
        return min(1.0, int(self.done[0]) / self._total)
