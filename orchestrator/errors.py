"""The two kinds of failure that are reported without a traceback."""


class BadInputError(Exception):
    """The user's input is wrong, and nothing was changed. Exit code 2."""


class OperationError(Exception):
    """The operation failed. Exit code 1."""
