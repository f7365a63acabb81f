"""The note that a stranded queue leaves on its brokers, for a second daemon or one that has lost its state."""

import json
from typing import NamedTuple

from pydantic import TypeAdapter, ValidationError

from bridges.connection import Connection, Mode, Protocol
from bridges.topics.filters import fault


class Note(NamedTuple):
    """What its name does not tell. Any client may have written it, so it holds no address."""

    outgoing: tuple[str, ...]
    incoming: tuple[str, ...]
    stranded: tuple[str, ...]
    protocol: Protocol
    mode: Mode

    @classmethod
    def of(cls, connection: Connection) -> "Note":
        return cls(*(getattr(connection, field) for field in cls._fields))

    def encode(self) -> bytes:
        return json.dumps(self._asdict()).encode()


_NOTE = TypeAdapter(Note)


def read_note(payload: bytes) -> Note | None:
    try:
        note = _NOTE.validate_json(payload)
    except ValidationError:
        return None
    filters = (*note.outgoing, *note.incoming, *note.stranded)
    return note if filters and not any(map(fault, filters)) else None
