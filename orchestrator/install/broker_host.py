"""`join`: what a broker's host needs."""

import contextlib
import socket
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from pydantic import ValidationError

from bridges.access import Access
from bridges.address import Address
from bridges.agent.joining import BRIDGE_USER, DAEMON_USER, password_of
from bridges.drivers.host import FILE_NAME
from bridges.drivers.local import apparmor
from bridges.files import read_directory, read_file
from bridges.mosquitto.handwritten.broker_config import BrokerConfig
from bridges.mosquitto.handwritten.summary import read_handwritten
from bridges.plugin import build
from orchestrator.errors import BadInputError, OperationError
from orchestrator.install import edits, systemd
from orchestrator.install.changes import (
    Change,
    Directory,
    File,
    RemoveDirectory,
    Step,
    command,
    needed,
    output_of,
    text_of,
)
from orchestrator.install.enrolment import Enrolment
from orchestrator.install.listeners import discovery_lines, operators_config
from orchestrator.install.membership import Membership, certificate_paths
from orchestrator.install.plugin_config import config_name
from orchestrator.install.running_broker import RunningBroker, find_broker, include_dir_for
from orchestrator.install.systemd import SETTINGS, UNITS
from orchestrator.install.window import widened

UNIT = "bridgewright-agent.service"
_ENROLMENT = SETTINGS / "agent.json"
_ENVIRONMENT, _TOKEN, _DAEMON_CERTIFICATE = SETTINGS / "agent.env", SETTINGS / "agent.token", SETTINGS / "agent-ca.pem"
_STATE = Path("/var/lib/bridgewright-agent")
_USERS = DAEMON_USER, BRIDGE_USER
_PLUGIN_FILES = "bridgewright.order", "bridgewright.state"
_CHECKING = "Check the broker's config"
_ENDING_RELAYS = Step(
    "End this host's relays, and lose what they have queued",
    lambda: subprocess.call(["systemctl", "kill", "--signal=TERM", UNIT], stderr=subprocess.DEVNULL),
)

Loading = Literal["restart", "reload"] | None  # as the operator has asked for it


def read_enrolment() -> Enrolment | None:
    if (text := text_of(_ENROLMENT)) is None:
        if _ENVIRONMENT.exists():
            raise BadInputError(f"{_ENVIRONMENT} is not from `join`, so this host's agent is left as it is.")
        return None
    try:
        return Enrolment.model_validate_json(text)
    except ValidationError:
        raise BadInputError(f"{_ENROLMENT} is damaged; restore it, or delete it and {_ENVIRONMENT.name}.") from None


def access_files(membership: Membership, broker: RunningBroker) -> dict[str, Path]:
    admission = membership.listener.admission
    named = {"password_file": admission.password_files, "acl_file": admission.acl_files}
    return {key: broker.config.place(paths[0]) for key, paths in named.items() if paths}


def remembering(enrolment: Enrolment) -> list[Change]:
    """This comes first, so that whatever an interrupted `join` has done can be finished or undone."""
    record = File(_ENROLMENT, enrolment.model_dump_json(indent=1) + "\n", 0o600, summary="what the undo needs")
    return needed([Directory(SETTINGS), record])


def broker_changes(
    enrolment: Enrolment, membership: Membership, broker: RunningBroker, acl: Sequence[str]
) -> list[Change]:
    directory, files = include_dir_for(enrolment.config), access_files(membership, broker)
    found: list[Change] = [
        *_apparmor(),
        Directory(directory.parent),
        Directory(directory, 0o700, broker.user, is_ours=True),
    ]
    for key, path in files.items():
        if (text := text_of(path)) is None:
            raise BadInputError(f"The broker's {key} {path} is missing, so it could not reload; mend that first.")
        passwords = {user: password_of(user, enrolment.agent_token) for user in _USERS}
        found.append(
            File(path, edits.with_acl_block(text, acl) if key == "acl_file" else edits.with_users(text, passwords))
        )
    for file in membership.listener_files:
        found += [Directory(file.path.parent), file]
    operators = operators_config(broker.config)
    # A directory that is included twice has each of its bridges twice, with which no broker starts.
    is_included = any(
        key == "include_dir" and operators.place(value) == directory for key, value, *_ in operators.directives
    )
    including = [] if is_included else [f"include_dir {directory}"]
    wider = [f"{key} {value}" for key, value in widened(broker.config).items() if not enrolment.keeps_window]
    lines = [*discovery_lines(operators.directives), *wider, *including, *membership.listener_lines]
    found.append(File(enrolment.config, edits.with_block(text_of(enrolment.config) or "", lines)))
    return needed(dict.fromkeys(found))


def plugin_changes(enrolment: Enrolment, broker: RunningBroker) -> list[Change]:
    if not broker.is_2_1:
        raise BadInputError("--plugin needs Mosquitto 2.1; upgrade the broker first.")
    directory = include_dir_for(enrolment.config)
    joined = replace(broker.config, text=edits.with_block(broker.config.text, [f"include_dir {directory}"]))
    name = config_name(replace(joined, included={directory: {}, **joined.included}), directory)
    try:
        library = build.compile_plugin()
        build.check_that_it_loads(broker.program, library, enrolment.config.parent)
    except build.BuildError as error:
        raise OperationError(f"The plugin was not built: {error}") from None
    config = build.config_text(directory, DAEMON_USER if enrolment.member.has_accounts else None)
    return needed(
        [
            File(directory / build.LIBRARY_NAME, library.decode(errors="surrogateescape"), summary="the plugin"),
            File(directory / name, config),
        ]
    )


def loading(enrolment: Enrolment, membership: Membership, broker: RunningBroker, how: Loading) -> list[Change]:
    if takes_a_restart(membership, how):
        return _restarting(enrolment, broker)
    return _reloading(enrolment, broker, agreed=how == "reload")


def takes_a_restart(membership: Membership, how: Loading) -> bool:
    """Only a restart opens a listener."""
    return how == "restart" or bool(membership.listener_lines and not _is_listening(membership))


def starting_the_agent(*, is_new: bool) -> list[Change]:
    rereading, *starting = systemd.starting(UNIT)
    if systemd.is_running(UNIT):
        return [replace(rereading, afterwards=[rereading, starting[-1]]), *starting]
    undo = [*([_ENDING_RELAYS] if is_new else []), command("systemctl", "disable", "--now", UNIT)]
    afterwards: list[Change] = [rereading, *([RemoveDirectory(_STATE)] if is_new else [])]
    return [replace(rereading, undo=undo, afterwards=afterwards), *starting]


def agent_changes(enrolment: Enrolment, membership: Membership, broker: RunningBroker) -> list[Change]:
    settings = {
        "NAME": enrolment.member.name,
        "DAEMON": enrolment.daemon,
        "CA": _DAEMON_CERTIFICATE,
        "BROKER": membership.from_beside,
        "CONFIG": enrolment.config,
        "INCLUDE_DIR": include_dir_for(enrolment.config),
    } | ({"MOSQUITTO": broker.program} if broker.program.is_absolute() else {})
    unit = systemd.unit_file(UNIT, broker.user, include_dir_for(enrolment.config))
    found: list[Change] = [
        File(_TOKEN, enrolment.agent_token + "\n", 0o600, broker.user, summary="the agent's own credential"),
        File(_DAEMON_CERTIFICATE, enrolment.certificate, summary="the daemon's certificate"),
        File(_ENVIRONMENT, "".join(f"BRIDGEWRIGHT_{key}={value}\n" for key, value in settings.items())),
        unit,
    ]
    return needed([*found, Directory(_drop_in(broker.unit).parent), _drop_in_file(broker)])


def _drop_in_file(broker: RunningBroker) -> File:
    """Debian's older units start the broker as root, and leave it to Mosquitto to become its own user."""
    path, text = _drop_in(broker.unit), systemd.template("mosquitto-drop-in.conf")
    summary = "from the broker's next start: more room in the journal"
    has_own_user = output_of("systemctl", "show", "--value", "--property=User", broker.unit).strip()
    if broker.user == "root" or (has_own_user and "User=" not in (text_of(path) or "")):
        return File(path, text.partition("\n\n")[0] + "\n", summary=summary)
    return File(path, text.replace("User=mosquitto", f"User={broker.user}"), summary=f"{summary}, and no root")


def undoing(enrolment: Enrolment, *, force: bool, how: Loading) -> list[Change]:
    """For when the daemon has removed its connections. With `force` it has not, and they are ended here."""
    config, directory = enrolment.config, include_dir_for(enrolment.config)
    found: list[Change] = []
    if force and (UNITS / UNIT).exists():
        found.append(_ENDING_RELAYS)
    found += systemd.removing(UNIT)
    text = text_of(config) or ""
    has_plugin = (directory / build.CONFIG_NAME).exists()
    # Only a restart closes a listener, unloads a plugin, and is sure to end every bridge.
    needs_restart = how == "restart" or has_plugin or any(line.startswith("listener ") for line in edits.block_in(text))
    needs_restart |= force and (directory / FILE_NAME).exists()
    for path in (config, *enrolment.edited):
        if before := text_of(path):
            after = edits.without_block(before if path == config else edits.without_users(before, _USERS))
            found += needed([File(path, after, summary="our lines go")])
    with contextlib.suppress(BadInputError):  # a broker that is stopped needs no telling
        broker = find_broker(config)
        loads = (
            _restarting(enrolment, broker) if needs_restart else _reloading(enrolment, broker, agreed=how == "reload")
        )
        found += loads
    # The plugin writes its state as the broker stops, so these go afterwards, whether or not they are there yet.
    found += (File(file, None) for file in (plugin_files(config) if has_plugin else ()))
    files = (*certificate_paths(config), _drop_in(enrolment.unit), _ENVIRONMENT, _TOKEN, _DAEMON_CERTIFICATE)
    found += needed([*map(RemoveDirectory, (directory, _STATE)), *(File(file, None) for file in files)])
    found += needed([*_apparmor(undo=True), RemoveDirectory(_drop_in(enrolment.unit).parent, only_if_empty=True)])
    return [
        *found,
        command("systemctl", "daemon-reload"),
        File(_ENROLMENT, None),
        RemoveDirectory(SETTINGS, only_if_empty=True),
    ]


def plugin_files(config: Path) -> list[Path]:
    """What the plugin keeps beside the broker's database."""
    try:
        whole = BrokerConfig.read(config, Path("/"), read_file, read_directory)
    except OSError:
        return []
    places = [value for key, value, *_ in whole.directives if key == "persistence_location"]
    return [Path("/", place, name) for place in places[-1:] for name in _PLUGIN_FILES]


def _reloading(enrolment: Enrolment, broker: RunningBroker, *, agreed: bool) -> list[Change]:
    def check() -> None:
        now = find_broker(enrolment.config)
        now.check_that_it_can_start()
        now.check_that_it_may_reload(agreed=agreed)  # a bridge may have gone down while the operator was asked

    def reload() -> None:
        output_of("systemctl", "kill", "--kill-who=main", "--signal=HUP", enrolment.unit)

    def load_what_was_put_back() -> None:
        if systemd.is_active(enrolment.unit):
            check()
            reload()
        else:
            _start_afresh(enrolment.unit)

    broker.check_that_it_may_reload(agreed=agreed)
    back = Step("Have the broker load its own files again", load_what_was_put_back)
    return [Step(_CHECKING, check), Step("Reload it. Its clients stay connected", reload, afterwards=[back])]


def _restarting(enrolment: Enrolment, broker: RunningBroker) -> list[Change]:
    own = read_handwritten(broker.config.files, whole=True)
    persists = own.is_on("persistence") or any("persist" in name for name in own.plugins)
    restart = Step(
        f"RESTART {enrolment.unit}, which disconnects its clients",
        lambda: output_of("systemctl", "restart", enrolment.unit),
        None if persists else "Warning: it has no persistence, so it loses its queues, sessions and retained values.",
        afterwards=[
            Step("Start the broker with its own files again", lambda: _start_afresh(enrolment.unit)),
            *(File(path, None) for path in plugin_files(enrolment.config) if build.LIBRARY_NAME not in own.plugins),
        ],
    )
    return [Step(_CHECKING, lambda: find_broker(enrolment.config).check_that_it_can_start()), restart]


def _start_afresh(unit: str) -> None:
    """systemd may still hold our drop-in, and may have given up on a unit that failed."""
    for words in (["daemon-reload"], ["reset-failed", unit], ["restart", unit]):
        output_of("systemctl", *words)


def _is_listening(membership: Membership) -> bool:
    context = Access(ca=membership.member.ca).tls_context()
    assert context
    with contextlib.suppress(OSError), socket.create_connection(membership.from_beside, 10) as plain:
        context.wrap_socket(plain, server_hostname=Address.parse(membership.member.address).host).close()
        return True
    return False


def _drop_in(unit: str) -> Path:
    return UNITS / f"{unit}.d" / "bridgewright.conf"


def _apparmor(*, undo: bool = False) -> Iterator[Change]:
    if not apparmor.PROFILE.exists():
        return
    before = text_of(apparmor.ADDITIONS) or ""
    after = edits.without_block(before) if undo else edits.with_block(before, systemd.template("apparmor").splitlines())
    if after != before:
        yield Directory(apparmor.ADDITIONS.parent)
        yield File(apparmor.ADDITIONS, after)
        with contextlib.suppress(OSError):
            if "mosquitto (enforce)" in Path("/sys/kernel/security/apparmor/profiles").read_text():
                yield command("apparmor_parser", "--replace", apparmor.PROFILE)
