"""The two kinds of failure that are reported without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class BadInputError(Exception):
    """The user's input is wrong, and nothing was changed. Exit code 2."""


class OperationError(Exception):
    """The operation failed. Exit code 1."""


@contextmanager
def refusing(what: str) -> Iterator[None]:
    """Reports a ValueError, whose message is the fix, as bad input."""
    try:
        yield
    except ValueError as error:
        raise BadInputError(f"{what} will not do; {error}") from None


@contextmanager
def writing(what: object) -> Iterator[None]:
    """Reports an OSError as a failed operation."""
    try:
        yield
    except OSError as error:
        raise OperationError(f"{what} cannot be written: {error.strerror}") from None
