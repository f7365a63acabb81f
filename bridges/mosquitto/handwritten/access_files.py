"""The mistakes in a password file or an ACL that end Mosquitto. `--test-config` opens neither file."""

import contextlib
import re
from collections.abc import Iterator

from bridges.mosquitto.handwritten.broker_config import BrokerConfig, ReadFile
from bridges.mosquitto.handwritten.listeners import listeners_in
from bridges.mosquitto.version import V2_1, Version
from bridges.topics.filters import fault

_BLANKS = " \t\r\v\f"
_64_BYTES = r"[A-Za-z0-9+/]{86}=="
_HASH = re.compile(rf"\$(6|7\$0*[1-9]\d*)\$([A-Za-z0-9+/]{{16}}|{_64_BYTES})\${_64_BYTES}(\$.*)?|\$argon2id\$.+")
_ACCESS = "read", "write", "readwrite", "deny"


def access_file_fault(config: BrokerConfig, read_file: ReadFile, version: Version = V2_1) -> str | None:
    """The first mistake, with its place. It quotes nothing, for a line may hold a password."""
    admissions = [listener.admission for listener in listeners_in(config.directives, version)]
    # 2.0 passes over a bad line in a password file.
    passwords = [path for admission in admissions for path in admission.password_files if version >= V2_1]
    checks = {config.place(path): _password_faults for path in passwords}
    checks |= {config.place(path): _acl_faults for admission in admissions for path in admission.acl_files}
    for path, faults_in in checks.items():
        # A file that is closed to us may still be open to the broker.
        with contextlib.suppress(OSError):
            for number, mistake in faults_in([line.rstrip(_BLANKS) for line in read_file(path).split("\n")]):
                return f"{path}:{number}: {mistake}"
    return None


def _password_faults(lines: list[str]) -> Iterator[tuple[int, str]]:
    first_lines: dict[str, int] = {}
    for number, line in enumerate(lines, 1):
        fields = [field.strip(_BLANKS) for field in line.split(":") if field]
        if line.startswith("#") or ":" not in line:
            continue
        if len(fields) < 2 or not fields[0] or not _HASH.fullmatch(fields[1]):
            yield number, "this is no user with a hashed password; remove it, and add the user with mosquitto_passwd"
        elif first_lines.setdefault(fields[0], number) != number:
            yield number, f"this user is on line {first_lines[fields[0]]} already; remove one of the two"


def _acl_faults(lines: list[str]) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(lines, 1):
        if not line or line.startswith("#"):
            continue
        key, _, value = line.lstrip(" ").partition(" ")
        first, _, rest = value.lstrip(" ").partition(" ")
        if key not in ("user", "topic", "pattern") or not value:
            yield number, "a line is `user NAME`, `topic ...`, `pattern ...`, or a comment with # in its first column"
        elif key != "user" and rest and first not in _ACCESS:
            yield number, "the word before the filter must be read, write, readwrite or deny"
        # Mosquitto looks only at the wildcards and the depth.
        elif key != "user" and (mistake := fault(re.sub(r"[^/+#]+", "x", rest.strip(_BLANKS) or first))):
            yield number, mistake
