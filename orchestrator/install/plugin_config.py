"""How the plugin's config file fits into an operator's config: its name, and the account that it names."""

import contextlib
from pathlib import Path

from bridges.agent.joining import DAEMON_USER
from bridges.files import read_file
from bridges.mosquitto.handwritten.broker_config import BrokerConfig, Directive, is_true
from bridges.mosquitto.handwritten.listeners import listeners_in
from bridges.mosquitto.version import V2_1
from bridges.plugin.build import CONFIG_NAME, LIBRARY_NAME
from orchestrator.errors import BadInputError

_USUAL_USER = "bridgewright"  # as the manual names the daemon's account where `join` has not made it


def is_ours(path: Path, directory: Path) -> bool:
    return path.name.endswith(CONFIG_NAME) and path.parent.resolve() == directory.resolve()


def config_name(config: BrokerConfig, directory: Path) -> str:
    """The name under which the broker starts with our file in that directory, which the config includes.

    Mosquitto counts a plugin as a security setting, and refuses a `per_listener_settings true` that comes after one.
    """
    for directive in config.directives:
        if directive.value.endswith(f"/{LIBRARY_NAME}") and not is_ours(directive.path, directory):
            raise BadInputError(
                f"{directive.place} loads the plugin already; remove that first, or it is loaded twice."
            )
    if not (late := _late_setting(config, directory / CONFIG_NAME)):
        return CONFIG_NAME
    # An underscore sorts after the dot, so this name comes just after that file's.
    if not _late_setting(config, directory / (name := f"{late.path.stem}_{CONFIG_NAME}")):
        return name
    raise BadInputError(
        f"The broker would not start, for it reads `per_listener_settings` ({late.place}) after all of {directory}. "
        f"Move that line to the top of {config.path}."
    )


def daemons_account(config: BrokerConfig) -> str | None:
    """The account that may set its routes unless the operator names one; None if the broker has no accounts."""
    admissions = [listener.admission for listener in listeners_in(config.directives, V2_1)]
    password_files = {config.place(path) for admission in admissions for path in admission.password_files}
    for path in password_files:
        with contextlib.suppress(OSError):
            if f"\n{DAEMON_USER}:" in f"\n{read_file(path)}":
                return DAEMON_USER
    return _USUAL_USER if password_files or any(admission.plugins for admission in admissions) else None


def _late_setting(config: BrokerConfig, path: Path) -> Directive | None:
    """The line that turns `per_listener_settings` on, if the broker would read it after that file."""
    directives = (config.including(path, f"global_plugin {LIBRARY_NAME}") or config).directives
    is_past_ours = False
    for directive in directives:
        is_past_ours |= directive.value == LIBRARY_NAME
        if directive.key == "per_listener_settings" and is_true(directive.value):
            return directive if is_past_ours else None
    return None
