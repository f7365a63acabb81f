"""Something about a plan that its operator should know."""

from dataclasses import dataclass


@dataclass(frozen=True, order=True)
class Notice:
    code: str
    message: str
    remedy: str
    severed: str = ""  # the channel that is not routed in full, if that is what it is about
