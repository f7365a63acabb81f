"""Something about a plan that its operator should know."""

from dataclasses import dataclass


@dataclass(frozen=True, order=True)
class Notice:
    code: str
    message: str
    remedy: str
