"""`join`: what a broker's host needs."""

import contextlib
import socket
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path

from pydantic import ValidationError

from bridges.access import Access
from bridges.address import Address
from bridges.agent.joining import BRIDGE_USER, DAEMON_USER, password_of
from bridges.drivers import apparmor
from bridges.drivers.host import FILE_NAME
from bridges.files import read_directory, read_file
from bridges.mosquitto.broker_config import BrokerConfig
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
from orchestrator.install.listeners import discovery_lines, operators_directives
from orchestrator.install.membership import Membership, certificate_paths
from orchestrator.install.own_bridges import reload_warning
from orchestrator.install.running_broker import (
    RunningBroker,
    find_broker,
    include_dir_for,
    reload_broker,
    restart_broker,
)
from orchestrator.install.systemd import SETTINGS, UNITS

UNIT = "bridgewright-agent.service"
_ENROLMENT = SETTINGS / "agent.json"
_ENVIRONMENT, _TOKEN, _DAEMON_CERTIFICATE = SETTINGS / "agent.env", SETTINGS / "agent.token", SETTINGS / "agent-ca.pem"
_STATE = Path("/var/lib/bridgewright-agent")
_USERS = DAEMON_USER, BRIDGE_USER
_PLUGIN_FILES = "bridgewright.order", "bridgewright.state"


def read_enrolment() -> Enrolment | None:
    if (text := text_of(_ENROLMENT)) is None:
        if _ENVIRONMENT.exists():
            raise BadInputError(f"{_ENVIRONMENT} is not from `join`, so this host's agent is left as it is.")
        return None
    try:
        return Enrolment.model_validate_json(text)
    except ValidationError:
        raise BadInputError(f"{_ENROLMENT} is damaged; restore it, or delete it and {_ENVIRONMENT.name}.") from None


def access_files(membership: Membership) -> dict[str, Path]:
    options = membership.listener.options
    return {key: Path("/", options[key]) for key in ("password_file", "acl_file") if key in options}


def remembering(enrolment: Enrolment) -> list[Change]:
    """This comes first, so that whatever an interrupted `join` has done can be finished or undone."""
    record = File(_ENROLMENT, enrolment.model_dump_json(indent=1) + "\n", 0o600, summary="what the undo needs")
    return needed([Directory(SETTINGS), record])


def broker_changes(
    enrolment: Enrolment, membership: Membership, broker: RunningBroker, acl: Sequence[str]
) -> list[Change]:
    directory, files = include_dir_for(enrolment.config), access_files(membership)
    found: list[Change] = [*_apparmor(), Directory(directory.parent), Directory(directory, 0o700, broker.user)]
    for key, path in files.items():
        if (text := text_of(path)) is None:
            raise BadInputError(f"The broker's {key} {path} is missing, so it could not reload; mend that first.")
        passwords = {user: password_of(user, enrolment.agent_token) for user in _USERS}
        found.append(
            File(path, edits.with_acl_block(text, acl) if key == "acl_file" else edits.with_users(text, passwords))
        )
    for each in membership.listener_files:
        found += [Directory(each.path.parent), each]
    lines = [
        *discovery_lines(operators_directives(broker.config)),
        f"include_dir {directory}",
        *membership.listener_lines,
    ]
    found.append(File(enrolment.config, edits.with_block(text_of(enrolment.config) or "", lines)))
    return needed(dict.fromkeys(found))


def plugin_changes(enrolment: Enrolment, broker: RunningBroker) -> list[Change]:
    if not broker.is_2_1:
        raise BadInputError("--plugin needs Mosquitto 2.1; upgrade the broker first.")
    directory = include_dir_for(enrolment.config)
    try:
        library = build.compile_plugin()
        build.check_that_it_loads(broker.program, library, enrolment.config.parent)
    except build.BuildError as error:
        raise OperationError(f"The plugin was not built: {error}") from None
    config = build.config_text(directory, DAEMON_USER if enrolment.member.has_accounts else None)
    return needed(
        [
            File(directory / build.LIBRARY_NAME, library.decode(errors="surrogateescape"), summary="the plugin"),
            File(directory / build.CONFIG_NAME, config),
        ]
    )


def loading(enrolment: Enrolment, membership: Membership, broker: RunningBroker, *, restart: bool) -> Step:
    """Only a restart opens a listener."""
    if restart or (membership.listener_lines and not _is_listening(membership)):
        return _restarting(enrolment)
    return _reloading(enrolment, broker)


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


def undoing(enrolment: Enrolment, *, force: bool, restart: bool) -> list[Change]:
    """For when the daemon has removed its connections. With `force` it has not, and they are ended here."""
    config, directory = enrolment.config, include_dir_for(enrolment.config)
    found: list[Change] = []
    if force and (UNITS / UNIT).exists():
        found.append(Step("End this host's relays, and lose what they have queued", _end_relays))
    found += systemd.removing(UNIT)
    text = text_of(config) or ""
    has_plugin = (directory / build.CONFIG_NAME).exists()
    # Only a restart closes a listener, unloads a plugin, and is sure to end every bridge.
    needs_restart = restart or has_plugin or any(line.startswith("listener ") for line in edits.block_in(text))
    needs_restart |= force and (directory / FILE_NAME).exists()
    for path in (config, *enrolment.edited):
        if before := text_of(path):
            after = edits.without_block(before if path == config else edits.without_users(before, _USERS))
            found += needed([File(path, after, summary="our lines go")])
    with contextlib.suppress(BadInputError):  # a broker that is stopped needs no telling
        broker = find_broker(config)
        found.append(_restarting(enrolment) if needs_restart else _reloading(enrolment, broker))
    # The plugin writes its state as the broker stops, so these go afterwards, whether or not they are there yet.
    found += (File(each, None) for each in (plugin_files(config) if has_plugin else ()))
    files = (*certificate_paths(config), _drop_in(enrolment.unit), _ENVIRONMENT, _TOKEN, _DAEMON_CERTIFICATE)
    found += needed([*map(RemoveDirectory, (directory, _STATE)), *(File(each, None) for each in files)])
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
        whole = BrokerConfig.of_command(["-c", str(config)], Path("/"), read_file, read_directory)
    except OSError:
        return []
    places = [value for key, value in (operators_directives(whole) if whole else ()) if key == "persistence_location"]
    return [Path("/", place, name) for place in places[-1:] for name in _PLUGIN_FILES]


def _reloading(enrolment: Enrolment, broker: RunningBroker) -> Step:
    broker.check_that_it_may_reload()
    text = "Check the broker's config, and reload it. Its clients stay connected"
    return Step(text, lambda: reload_broker(enrolment.config, enrolment.unit), reload_warning(broker.bridges_at_risk))


def _restarting(enrolment: Enrolment) -> Step:
    text = f"RESTART {enrolment.unit}, which disconnects its clients"
    return Step(text, lambda: restart_broker(enrolment.config, enrolment.unit))


def _is_listening(membership: Membership) -> bool:
    context = Access(ca=membership.member.ca).tls_context()
    assert context
    with contextlib.suppress(OSError), socket.create_connection(membership.from_beside, 10) as plain:
        context.wrap_socket(plain, server_hostname=Address.parse(membership.member.address).host).close()
        return True
    return False


def _end_relays() -> None:
    subprocess.call(["systemctl", "kill", "--signal=TERM", UNIT], stderr=subprocess.DEVNULL)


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
