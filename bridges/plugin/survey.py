"""Comparing retained values without reading them. `c/memory/surveys.c` answers these questions.

A surveyor subscribes at QoS 0. The plugin sends it no value, but notes each, and sorts it into a bucket by its topic.
Two brokers with the same sum for a bucket have the same values in it.
"""

import struct
from collections.abc import Collection, Iterator
from typing import NamedTuple

from bridges.connection import ID_PREFIX
from bridges.plugin.routing_table import PLUGIN_ROOT

SURVEYS = "surveys"  # the ability
SURVEY_TOPIC = PLUGIN_ROOT + "survey"  # of questions and answers
SURVEYOR_IDS = f"{ID_PREFIX}surveyor:"
ANSWERED, BUSY, TOO_MANY = b"+", b"?", b"!"  # an answer's first byte; only the first has more
MOST_BUCKETS = 4_096
QUESTION = struct.Struct("!cII")
LISTED = struct.Struct("!QIIB")  # a version, and how many bytes its topic shares with the one before; the rest follows
_HASH_START, _HASH_PRIME = 14695981039346656037, 1099511628211

# A value's clock, digest and size. The garbage collector passes over plain tuples, but would stop for each named one.
Version = tuple[int, int, int]
CLOCK, SIZE = 0, 2


def short_hash(data: bytes, start: int = _HASH_START) -> int:
    """The low half of the plugin's hash, which depends on no higher bit."""
    start, prime = start & 0xFFFFFFFF, _HASH_PRIME & 0xFFFFFFFF
    for byte in data:
        start = (start ^ byte) * prime & 0xFFFFFFFF
    return start


def sums_question(buckets: int) -> bytes:
    return QUESTION.pack(b"s", buckets, 0)


def read_sums(answer: bytes) -> tuple[int, list[int]]:
    """How many values there are, and each bucket's sum."""
    return int.from_bytes(answer[:4]), [total for (total,) in struct.iter_unpack("!Q", answer[4:])]


def list_question(start: int, end: int, wanted: Collection[int], buckets: int) -> bytes:
    """For the values with these places in the survey, if their bucket is wanted. `buckets` is a multiple of 8."""
    return QUESTION.pack(b"l", start, end) + sum(1 << bucket for bucket in wanted).to_bytes(buckets // 8, "little")


def read_list(answer: bytes) -> Iterator[tuple[str, Version]]:
    place, topic = 0, b""
    while place < len(answer):
        clock, digest, size, shared = LISTED.unpack_from(answer, place)
        end = answer.index(0, place + LISTED.size)
        place, topic = end + 1, topic[:shared] + answer[place + LISTED.size : end]
        yield topic.decode(), (clock, digest, size)


def deleted_question(most: int) -> bytes:
    """Under any filter, for the plugin knows a deleted topic only by its hash."""
    return QUESTION.pack(b"d", most, 0)


class Deleted(NamedTuple):
    seed: int
    hashes: list[int]

    @classmethod
    def read(cls, answer: bytes) -> "Deleted":
        return cls(int.from_bytes(answer[:8]), [found for (found,) in struct.iter_unpack("!I", answer[8:])])

    def hash_of(self, topic: str) -> int:
        return short_hash(topic.encode() + b"\0", self.seed)
