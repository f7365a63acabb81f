"""Messages that are known or suspected to be lost. `status/records/loss_list.py` collects these for the operator."""

from typing import NamedTuple

from orchestrator.words import count


class Loss(NamedTuple):
    cause: str  # one of a few fixed words, such as `overflow`
    place: str  # a broker, or a link as `a/b`
    what: str  # a sentence without its full stop, and without the number
    remedy: str
    messages: int | None = None  # None if it is not known
    is_exact: bool = True  # if not, `messages` is an upper bound
    is_old: bool = False  # it happened before this daemon watched, so another may have raised the alarm already

    @property
    def sentence(self) -> str:
        if self.messages is None:
            return f"{self.what}; how many messages that cost is not known."
        return f"{self.what}: {'' if self.is_exact else 'at most '}{count(self.messages, 'message')}."

    def after(self, earlier: "Loss") -> "Loss":
        """The two as one, in the words of this one."""
        total = None if self.messages is None or earlier.messages is None else self.messages + earlier.messages
        return self._replace(messages=total, is_exact=self.is_exact and earlier.is_exact)
