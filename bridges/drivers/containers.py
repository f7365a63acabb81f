"""Files and commands inside one Docker container."""

import errno
import io
import tarfile
from collections.abc import Mapping
from pathlib import Path

import docker.errors
from docker.models.containers import Container

_MAX_ARCHIVE_BYTES = 64 * 2**20
_MAX_LINKS = 4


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
        return {path / each.relative_to(target): text for each, text in read_tree(container, target, links + 1).items()}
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
    """The names are relative to the directory, which must exist."""
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w") as archive:
        for name, text in files.items():
            content = text.encode(errors="surrogateescape")
            member = tarfile.TarInfo(name)
            member.size, member.mode, member.uid, member.gid = len(content), mode, owner, owner
            archive.addfile(member, io.BytesIO(content))
    container.put_archive(str(directory), data.getvalue())


def run(container: Container, script: str, *arguments: object, user: int = 0) -> tuple[int, bytes]:
    """Runs a fixed script. Whatever varies is an argument, so the shell never reads it as code."""
    status, output = container.exec_run(["sh", "-c", script, "sh", *map(str, arguments)], user=str(user))
    return status, output
