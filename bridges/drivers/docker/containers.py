"""Files, commands and output of one Docker container."""

import contextlib
import errno
import io
import tarfile
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import docker.errors
from docker.models.containers import Container
from docker.types import CancellableStream
from docker.utils.socket import frames_iter

_MAX_ARCHIVE_BYTES = 64 * 2**20
_MAX_LINKS = 4
_UNREAD_SECONDS = 10
_PIECE_BYTES = 2**16
_HEADER_BYTES = 8  # of a frame; the last four hold the length of its text


def read_tree(container: Container, path: Path, links: int = 0) -> dict[Path, str]:
    """The file at the path, or the *.conf files in the directory there. It works on a stopped container too."""
    try:
        chunks, found = container.get_archive(str(path))
    except docker.errors.NotFound:
        raise FileNotFoundError(errno.ENOENT, f"No such file or directory in {container.name}", str(path)) from None
    data = io.BytesIO()
    for chunk in chunks:
        if data.write(chunk) and data.tell() > _MAX_ARCHIVE_BYTES:
            raise OSError(f"{path} in {container.name} is too large for a config")
    if found["linkTarget"] and links < _MAX_LINKS:
        target = Path(found["linkTarget"])
        return {path / file.relative_to(target): text for file, text in read_tree(container, target, links + 1).items()}
    files: dict[Path, str] = {}
    data.seek(0)
    with tarfile.open(fileobj=data) as archive:
        for member in archive:
            own = path.parent / member.name
            if own == path or (own.parent == path and own.suffix == ".conf"):
                if member.issym() and links < _MAX_LINKS:
                    files |= read_tree(container, own, links + 1)
                elif member.isfile() and (content := archive.extractfile(member)):
                    files[own] = content.read().decode(errors="surrogateescape")
    return dict(sorted(files.items()))


def is_readable_by_all(container: Container, path: Path) -> bool:
    """Whether the path is a plain file with read permission for others. It is quicker than running a command."""
    try:
        chunks, found = container.get_archive(str(path))
    except docker.errors.NotFound:
        return False
    # The mode is Go's, in which a plain file has only permission bits.
    plain = found["mode"] <= 0o777
    if plain:
        for _ in chunks:  # read to the end, which frees the connection
            pass
    return bool(plain and found["mode"] & 0o004)


def put_files(container: Container, directory: Path, files: Mapping[str, str], mode: int, owner: int) -> None:
    """The names are relative to the directory, which must exist. Docker writes them, whatever the container may do."""
    container.put_archive(str(directory), packed(files, mode, owner))


def copy_file(source: Container, target: Container, path: Path) -> None:
    """With its owner and mode, if the source has it."""
    with contextlib.suppress(docker.errors.NotFound):
        target.put_archive(str(path.parent), source.get_archive(str(path))[0])


def packed(files: Mapping[str, str], mode: int, owner: int) -> bytes:
    """As a tar archive."""
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w") as archive:
        for name, text in files.items():
            content = text.encode(errors="surrogateescape")
            member = tarfile.TarInfo(name)
            member.size, member.mode, member.uid, member.gid = len(content), mode, owner, owner
            archive.addfile(member, io.BytesIO(content))
    return data.getvalue()


def run(container: Container, user: str, script: str, *arguments: object, stdin: bytes = b"") -> tuple[int, bytes]:
    """Runs a fixed script. Whatever varies is an argument, so the shell never reads it as code.

    Docker shows the arguments in its events, so secrets go in `stdin`. The script is not told where that ends.
    """
    command, api = ["sh", "-c", script, "sh", *map(str, arguments)], container.client.api
    execution = api.exec_create(container.id, command, stdin=bool(stdin), user=user)
    if stdin:
        with contextlib.closing(api.exec_start(execution, socket=True)) as stream:
            with contextlib.suppress(BrokenPipeError):  # the script has ended, and its output says why
                getattr(stream, "_sock", stream).sendall(stdin)  # Docker's library wraps some sockets for reading
            output = b"".join(data for _, data in frames_iter(stream, tty=False))
    else:
        # Docker's library would lose the output that arrives together with the response's headers.
        response = api.post(
            f"{api.base_url}/v{api.api_version}/exec/{execution['Id']}/start", json={}, timeout=api.timeout
        )
        response.raise_for_status()
        output = b"".join(_unframed([response.content]))
    return api.exec_inspect(execution)["ExitCode"], output


def _follow(container: Container) -> CancellableStream:
    """Docker's library reads more slowly than a busy broker writes, and from a terminal one byte at a time."""
    api, query = container.client.api, {"stdout": 1, "follow": 1, "tail": 0}
    response = api.get(f"{api.base_url}/v{api.api_version}/containers/{container.id}/logs", params=query, stream=True)
    response.raise_for_status()
    pieces = response.iter_content(_PIECE_BYTES)
    return CancellableStream(pieces if container.attrs["Config"]["Tty"] else _unframed(pieces), response)


def _unframed(pieces: Iterable[bytes]) -> Iterator[bytes]:
    rest = b""
    for piece in pieces:
        rest += piece
        while len(rest) >= (end := _HEADER_BYTES + int.from_bytes(rest[4:_HEADER_BYTES])):
            yield rest[_HEADER_BYTES:end]
            rest = rest[end:]


class Output:
    """A container's standard output from now on, until nobody has asked for it for a while.

    It is followed, because each request for the log since some time has Docker read all of the log.
    """

    def __init__(self, container: Container) -> None:
        self._stream = _follow(container)
        self._pieces: deque[bytes] = deque()
        self._asked_at, self._closed = time.monotonic(), threading.Event()
        for work in (self._collect, self._expire):
            threading.Thread(target=work, daemon=True).start()

    def take(self) -> bytes:
        self._asked_at = time.monotonic()
        # A container with a terminal writes CRLF. No topic or client id can hold a CR.
        return b"".join(self._pieces.popleft() for _ in range(len(self._pieces))).replace(b"\r", b"")

    def close(self) -> None:
        self._closed.set()

    def _collect(self) -> None:
        with contextlib.suppress(OSError, docker.errors.DockerException):  # the reader finds that nothing comes
            for piece in self._stream:
                self._pieces.append(piece)

    def _expire(self) -> None:
        while not self._closed.wait(1) and time.monotonic() < self._asked_at + _UNREAD_SECONDS:
            pass
        with contextlib.suppress(OSError, AttributeError, docker.errors.DockerException):  # it has ended already
            self._stream.close()
        self._pieces = deque()
