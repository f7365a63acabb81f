"""Something about a plan that its operator should know."""

from dataclasses import dataclass


@dataclass(frozen=True, order=True)
class Notice:
    code: str
    message: str
    remedy: str
    channel: str = ""  # if it is about one
    severs: bool = False  # that channel is not routed in full
