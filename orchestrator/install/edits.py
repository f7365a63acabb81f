"""Our lines in an operator's own files. Taking them out gives back the text that was there."""

import base64
import hashlib
import re
from collections.abc import Collection, Mapping, Sequence

_BEGIN = "# Bridgewright: begin. `bridgewright join` rewrites these lines, and `join --undo` removes them."
_END = "# Bridgewright: end."
_BLOCK = re.compile(rf"^{re.escape(_BEGIN)}\r?\n(?P<lines>.*?)^{re.escape(_END)}\r?(\n|\Z)", re.MULTILINE | re.DOTALL)
_FIRST_USER = re.compile(r"(^#[^\n]*\n)*^[ \t]*user[ \t]", re.MULTILINE)
_ITERATIONS = 101  # as Mosquitto 2.0 has it. More would add nothing to a random password of 256 bits.


def without_block(text: str) -> str:
    return _BLOCK.sub("", text)


def block_in(text: str) -> list[str]:
    found = _BLOCK.search(text)
    return found["lines"].splitlines() if found else []


def with_block(text: str, lines: Sequence[str], position: int | None = None) -> str:
    """In place of the block that is there; or else at the position, which is the end by default."""
    block = "".join(f"{line}\n" for line in (_BEGIN, *lines, _END))
    if found := _BLOCK.search(text):
        return text[: found.start()] + block + text[found.end() :]
    position = len(text) if position is None else position
    return _ended(text[:position]) + block + text[position:]


def with_acl_block(text: str, lines: Sequence[str]) -> str:
    """Before the operator's first user, so that a rule which is later added at the end is still for their last."""
    first = _FIRST_USER.search(text)
    return with_block(text, lines, first.start() if first else None)


def without_users(text: str, users: Collection[str]) -> str:
    """A password file has no block, because `mosquitto_passwd` does not keep comments."""
    return "".join(line for line in re.findall(r"[^\n]*\n?", text) if line.partition(":")[0] not in users)


def with_users(text: str, passwords: Mapping[str, str]) -> str:
    lines = [_password_line(user, password) for user, password in passwords.items()]
    if set(lines) <= set(text.splitlines()):
        return text
    return _ended(without_users(text, passwords)) + "".join(f"{line}\n" for line in lines)


def _password_line(user: str, password: str) -> str:
    """The salt comes from the password, which is random and used nowhere else. So the line is the same each time."""
    salt = hashlib.sha256(password.encode()).digest()[:12]
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ITERATIONS)
    return f"{user}:$7${_ITERATIONS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"


def _ended(text: str) -> str:
    return text if not text or text.endswith("\n") else text + "\n"
