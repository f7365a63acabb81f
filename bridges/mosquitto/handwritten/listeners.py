"""The listeners that a broker's config gives it, and who may log in on each."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import NamedTuple

from bridges.mosquitto.handwritten.broker_config import Directive, is_true
from bridges.mosquitto.version import V2_1, Version

# Options that belong to a listener. Mosquitto 2.1 reads the first kind again at a reload, and passes over the second.
_RELOADED = {
    *("accept_protocol_versions", "cafile", "capath", "certfile", "ciphers", "ciphers_tls1.3", "crlfile", "keyfile"),
    *("disable_client_cert_date_checks", "enable_proxy_protocol", "proxy_protocol_v2_require_tls", "protocol"),
    *("listener_allow_anonymous", "listener_auto_id_prefix", "max_connections", "max_qos", "maximum_qos"),
    *("max_topic_alias", "max_topic_alias_broker", "mount_point", "require_certificate", "websockets_origin"),
    *("use_identity_as_username", "use_subject_as_username", "use_username_as_clientid"),
}
_AT_START = {
    *("bind_interface", "http_dir", "psk_hint", "socket_domain", "plugin_use"),
    *("tls_engine", "tls_engine_kpass_sha1", "tls_keyform", "tls_version"),
}
# These belong to a listener under `per_listener_settings true`, and otherwise to all of them, wherever they stand.
_SECURITY = {"acl_file", "allow_anonymous", "allow_zero_length_clientid", "auto_id_prefix", "password_file", "psk_file"}
_PLUGIN = {"plugin", "auth_plugin"}
_OF_THE_DEFAULT = {"port", "bind_address"}
# Mosquitto 2.0 opens its default listener only if something else than these sets it apart.
_IDLE_ON_2_0 = re.compile(
    r"(acl_file|allow_anonymous|auto_id_prefix|max_topic_alias|tls_version|http_dir) .*|max_connections -\d+"
    r"|max(imum)?_qos 2|protocol mqtt|allow_zero_length_clientid (true|1)|(require_certificate|use_\w+) (false|0)"
)
# By the names of their files: the plugins that admit nobody, and those that stand in for an option.
_HARMLESS_PLUGIN = re.compile(r"(mosquitto_)?(persist[_-]sqlite|sparkplug[_-]aware)\.so|bridgewright-plugin\.so")
_FILE_PLUGIN = re.compile(r"(mosquitto_)?(?P<kind>acl|password)[_-]file\.so")


class Admission(NamedTuple):
    """What decides who may log in on a listener, and what they may do. Paths are as the config writes them."""

    allows_anonymous: bool
    password_files: tuple[str, ...] = ()
    acl_files: tuple[str, ...] = ()
    plugins: tuple[str, ...] = ()  # any other that may have a say


@dataclass(frozen=True)
class Listener:
    port: int  # 0 for a Unix socket
    bound_to: str  # empty for every address
    admission: Admission
    options: Mapping[str, str]  # its own, and `clientid_prefixes`

    @property
    def has_tls(self) -> bool:
        return "certfile" in self.options

    @property
    def takes_bridges(self) -> bool:
        """Whether it speaks MQTT straight over TCP."""
        return bool(self.port) and self.options.get("protocol", "mqtt") == "mqtt"


@dataclass
class _Plugin:
    path: str
    options: dict[str, str] = field(default_factory=dict)


@dataclass
class _Section:
    """What belongs to one listener, or to all of them."""

    directives: list[Directive] = field(default_factory=list)
    plugins: list[_Plugin] = field(default_factory=list)

    @property
    def options(self) -> dict[str, str]:
        return {key: value for key, value, *_ in self.directives}


class _Sections(NamedTuple):
    shared: _Section
    default: _Section  # of the listener that `port` describes, and that takes the options before any `listener`
    named: list[_Section]


def listeners_in(directives: Sequence[Directive], version: Version) -> list[Listener]:
    shared, default, named = _sections(directives, version)
    if not any(key in ("listener", *_OF_THE_DEFAULT) for key, *_ in directives):
        # Mosquitto's local-only mode, where 2.0 lets anonymous clients in whatever the config says.
        anonymous = version < V2_1 or is_true(shared.options.get("allow_anonymous", "true"))
        admission = _admission(shared, _Section())._replace(allows_anonymous=anonymous)
        return [Listener(1883, "localhost", admission, _prefixes(shared))]
    is_default_open = any(
        version >= V2_1 or not _IDLE_ON_2_0.fullmatch(f"{key} {value}") for key, value, *_ in default.directives
    )
    return [_listener(shared, section) for section in ([default] if is_default_open else []) + named]


def reload_hazard(directives: Sequence[Directive]) -> str | None:
    """Why Mosquitto 2.1 must not reload this config, though it starts with it; None if it may.

    A reload passes over `port` and `bind_address`, and so finds no listener for the default listener's options. It then
    crashes, or gives them to another listener, or stops reading after it has turned `require_certificate` off.
    """
    for directive in _sections(directives, V2_1).default.directives:
        if directive.key in _RELOADED | _SECURITY:
            return (
                f"`{directive.key}` ({directive.place}) follows no `listener` line of its file, and Mosquitto 2.1 can "
                "crash on reloading that; write `listener PORT ADDRESS` above it, in place of any `port` and "
                "`bind_address`, and restart the broker"
            )
    return None


def _sections(directives: Sequence[Directive], version: Version) -> _Sections:
    sections = _Sections(_Section(), _Section(), [])
    # Each file starts afresh, and an `include_dir` leaves the main file's current listener and plugin as they were.
    listener_of: dict[Path, _Section] = {}
    plugin_of: dict[Path, _Plugin] = {}
    loaded: dict[str, _Plugin] = {}
    is_per_listener = False
    for directive in directives:
        key, value, path, _ = directive
        if key == "listener":
            sections.named.append(_Section())
            listener_of[path] = sections.named[-1]
        elif key in _OF_THE_DEFAULT and version >= V2_1:
            listener_of[path] = sections.default
        is_per_listener |= key == "per_listener_settings" and is_true(value)

        if key in _OF_THE_DEFAULT:
            section = sections.default
        elif key == "listener" or key in _RELOADED | _AT_START or (is_per_listener and key in _SECURITY | _PLUGIN):
            section = listener_of.get(path, sections.default)
        else:
            section = sections.shared
        section.directives.append(directive)

        if key == "plugin_load":
            name, _, library = value.partition(" ")
            plugin_of[path] = loaded[name] = _Plugin(library.strip())
        elif key in ("plugin_use", "global_plugin", *_PLUGIN):
            plugin_of[path] = loaded[value] if key == "plugin_use" and value in loaded else _Plugin(value)
            section.plugins.append(plugin_of[path])
        elif key.startswith(("plugin_opt_", "auth_opt_")) and path in plugin_of:
            plugin_of[path].options[key.partition("_opt_")[2]] = value
    return sections


def _listener(shared: _Section, own: _Section) -> Listener:
    options = own.options
    port, host, *_ = *options.get("listener", options.get("port", "1883")).split(), "", ""
    digits = re.match(r"[0-9]{1,5}", port)
    bound_to = options.get("bind_address", "" if host.startswith("#") else host)
    return Listener(int(digits[0]) if digits else 0, bound_to, _admission(shared, own), _prefixes(shared) | options)


def _prefixes(shared: _Section) -> dict[str, str]:
    return {key: value for key, value in shared.options.items() if key == "clientid_prefixes"}


def _admission(shared: _Section, own: _Section) -> Admission:
    anonymous = [value for key, value, *_ in (*shared.directives, *own.directives) if key.endswith("allow_anonymous")]
    found = [*_checks(shared), *_checks(own)]
    return Admission(
        bool(anonymous) and is_true(anonymous[-1]),
        *(tuple(path for kind, path in found if kind == wanted) for wanted in ("password_file", "acl_file", "plugin")),
    )


def _checks(section: _Section) -> Iterator[tuple[str, str]]:
    """The kind and the path of each file that has a say in who may do what."""
    yield from ((key, value) for key, value in section.options.items() if key in ("password_file", "acl_file"))
    for plugin in section.plugins:
        name = PurePath(plugin.path).name
        if (found := _FILE_PLUGIN.fullmatch(name)) and (key := f"{found['kind']}_file") in plugin.options:
            yield key, plugin.options[key]
        elif not _HARMLESS_PLUGIN.fullmatch(name):
            yield "plugin", plugin.path
