"""The plugin's answers about its broker's store, after its `memory/surveys.c`. The sums are other ones."""

from collections import defaultdict
from hashlib import sha256

from bridges.plugin.survey import ANSWERED, LISTED, QUESTION, Deleted, short_hash

_SEED = 1


class Surveys:
    def __init__(self):
        self._listed = defaultdict(list)  # by client id: each topic's hash, and its entry in a list

    def note(self, session, message, clock):
        topic, payload = message.topic.encode(), message.payload
        entry = LISTED.pack(clock, short_hash(payload), len(payload), 0) + topic + b"\0"
        self._listed[session.id].append((short_hash(topic), entry))

    def answer(self, session, question, clocks):
        (kind, first, second), mask = QUESTION.unpack_from(question), question[QUESTION.size :]
        listed = self._listed[session.id]
        if kind == b"s":
            sums = [0] * first
            for topic_hash, entry in listed:
                sums[topic_hash % first] += int.from_bytes(sha256(entry).digest()[:6])
            parts = [len(listed).to_bytes(4), *(total.to_bytes(8) for total in sums)]
        elif kind == b"l":
            wanted, buckets = int.from_bytes(mask, "little"), 8 * len(mask)
            parts = [entry for topic_hash, entry in listed[first:second] if wanted >> topic_hash % buckets & 1]
        else:
            hashes = map(Deleted(_SEED, []).hash_of, clocks.deleted()[:first])
            parts = [_SEED.to_bytes(8), *(found.to_bytes(4) for found in hashes)]
        return ANSWERED + b"".join(parts)
