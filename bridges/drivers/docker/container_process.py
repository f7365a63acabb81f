"""The Mosquitto process in a Docker container, which need not be its first process nor run as root."""

import re
from pathlib import Path
from typing import NamedTuple

from docker.models.containers import Container

from bridges.drivers import DriverError
from bridges.drivers.docker.containers import run

IMAGE_USER, IMAGE_UID = "mosquitto", 1883  # in the official image

# Sets $p to the broker's directory in /proc. Containers that share their processes still differ in their mounts. A
# broker catches SIGHUP and SIGUSR2 only once it has started, and until then they would kill it.
_FIND = """
read -r own </proc/self/mountinfo
is_broker() {
    read -r name <"$p/comm" && [ "$name" = mosquitto ] && read -r mount <"$p/mountinfo" && [ "$mount" = "$own" ] &&
        grep -q '^SigCgt:.*[89a-f].[13579bdf]$' "$p/status"
}
for p in /proc/[0-9]* ""; do [ "$p" ] || exit 3; is_broker 2>/dev/null && break; done
"""
_NOT_FOUND = 3
_DESCRIBE = _FIND + 'cat "$p/status" && echo && cat "$p/cmdline"'
_SIGNAL = _FIND + 'kill -s "$1" "${p#/proc/}"'


class BrokerProcess(NamedTuple):
    uid: int
    user: str  # as `docker exec` takes it
    command: list[str]


def find(container: Container) -> BrokerProcess | None:
    """None if the container does not run, has no shell, or has no Mosquitto that has finished starting."""
    if container.status != "running":
        return None
    status, output = run(container, "0", _DESCRIBE)
    if status != 0:
        return None
    fields, _, command = output.decode(errors="surrogateescape").partition("\n\n")
    ids = {key: value.split() for key, value in re.findall(r"^(Uid|Gid|Groups):(.*)", fields, re.MULTILINE)}
    uid, gid = ids["Uid"][1], ids["Gid"][1]
    # Docker gives a user the groups that the image lists for it only if no group is named.
    has_listed_groups = set(ids["Groups"]) - {gid} and ":" not in container.attrs["Config"]["User"]
    return BrokerProcess(int(uid), uid if has_listed_groups else f"{uid}:{gid}", command.split("\0")[:-1])


def expected(container: Container) -> BrokerProcess:
    """What the container's settings say of a process that cannot be looked at."""
    user = container.attrs["Config"]["User"].partition(":")[0]
    uid = int(user) if user.isdecimal() else IMAGE_UID
    words: list[str] = [container.attrs["Path"], *container.attrs["Args"]]
    for program, flag, script in zip(words, words[1:], words[2:], strict=False):
        if Path(program).name in ("sh", "ash", "bash") and flag == "-c":  # the shell's own `-c` names no config
            words = re.split(r"""[\s;&'"]+""", "".join(script.rsplit("mosquitto ", 1)[1:]))
            break
    return BrokerProcess(uid, str(uid), ["mosquitto", *words])


def signal(container: Container, process: BrokerProcess, name: str) -> None:
    """It is sent as the broker's user, for with `cap_drop: [ALL]` root may not signal another user's process.

    `docker kill` would reach only the first process, and would switch off the container's restart policy.
    """
    status, output = run(container, process.user, _SIGNAL, name)
    if status == _NOT_FOUND:
        raise DriverError(
            f"no process named mosquitto has finished starting in {container.name}; "
            "if it runs under another name, start it as `mosquitto`"
        )
    if status != 0:
        cause = output.decode(errors="replace").strip()
        raise DriverError(f"the broker in {container.name} cannot be signalled ({cause}); its image needs sh and grep")
