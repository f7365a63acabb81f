"""How a value is written in a Mosquitto config file, which has no escape syntax."""

import re

from bridges.topics.filters import FORBIDDEN_CHARACTER, fault

_LINE_SEPARATORS = re.compile(f"{FORBIDDEN_CHARACTER.pattern}|[\u2028\u2029]")


class UnencodableError(ValueError):
    """No config text makes Mosquitto read this value."""


def encode_value(value: str, *, quotes: bool = False, whole_line: bool = False) -> str:
    """The config text that Mosquitto reads as this one value. Every value in our files passes through here.

    `quotes` says that the reader is 2.1, and the value a bridge's topic. `whole_line` says that it takes the rest
    of the line, as for a password or a path. Nowhere else can a space be written.
    """
    if whole_line:
        if not can_fill_line(value):
            raise UnencodableError("a credential or a path cannot be written in a Mosquitto config file")
        return value
    if not can_encode(value, quotes=quotes):
        raise UnencodableError(f"{value!r} cannot be written in a Mosquitto config file")
    return f'"{value}"' if " " in value else value


def can_fill_line(value: str) -> bool:
    return bool(value) and value == value.strip() and not FORBIDDEN_CHARACTER.search(value)


def can_encode(value: str, *, quotes: bool) -> bool:
    if not value or value[0] == '"' or FORBIDDEN_CHARACTER.search(value):
        return False
    # 2.1 ends a quoted value at the next quote, and skips a closing quote that follows the first space.
    return " " not in value or (quotes and '"' not in value and value[-1] != " ")


def comment(text: str) -> str:
    """A comment that stays one line, whatever the text holds."""
    return ("# " + (text if text.isprintable() else _LINE_SEPARATORS.sub("?", text))).rstrip()


def encodable_cover(topic_filter: str, *, quotes: bool) -> str | None:
    """The filter itself if it can be encoded, or else a wider one that can; None if there is none."""
    if " " not in topic_filter and topic_filter[0] != '"' and topic_filter.isprintable():
        return topic_filter
    levels = topic_filter.split("/")
    if levels[0].startswith('"'):
        levels[0] = "+"
    if not can_encode("/".join(levels), quotes=quotes):
        levels = ["+" if " " in level else level for level in levels]
    cover = "/".join(levels)
    # No wildcard stands in for a first level that starts with `$`.
    return None if fault(cover) or (topic_filter[0] == "$" and cover[0] != "$") else cover
