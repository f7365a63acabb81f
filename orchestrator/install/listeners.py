"""What an operator's config says of a broker's listeners and its log, and what `join` makes of that."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from bridges.mosquitto.broker_config import BrokerConfig, directives_in
from orchestrator.errors import BadInputError
from orchestrator.install.edits import without_block
from orchestrator.observe.setup import LOG_TYPES, SYS_INTERVAL

Directive = tuple[str, str]

_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_ANYWHERE = ("", "0.0.0.0", "::")
_ACCESS_KEYS = ("password_file", "acl_file", "allow_anonymous", "psk_file", "plugin", "auth_plugin", "global_plugin")
_HARMLESS_PLUGINS = ("persist", "sparkplug", "bridgewright")
_BY_HAND = "add it to the fleet file by hand, as docs/deployment.md shows"


@dataclass(frozen=True)
class Listener:
    port: int
    bound_to: str
    options: Mapping[str, str]  # its own, and the access options that apply to it

    @property
    def is_local(self) -> bool:
        return self.bound_to in _LOOPBACK

    @property
    def has_tls(self) -> bool:
        return "certfile" in self.options

    @property
    def host_from_beside(self) -> str:
        return "localhost" if self.bound_to in _ANYWHERE else self.bound_to

    @property
    def obstacle(self) -> str | None:
        """Why a bridge with a password could not use it."""
        options = self.options
        if not options.get("protocol", "mqtt").startswith("mqtt"):
            return "is for WebSockets or HTTP"
        for key in (
            "require_certificate",
            "use_username_as_clientid",
            "mount_point",
            "psk_hint",
            "enable_proxy_protocol",
        ):
            if options.get(key, "false") != "false":
                return f"has `{key}`"
        if "auth_plugin" in options:
            return f"leaves access to the plugin {options['auth_plugin']}"
        if "password_file" not in options and options.get("allow_anonymous") != "true":
            return "has no password_file, and allows no anonymous client"
        return None


def operators_directives(config: BrokerConfig, *, ours: Sequence[str] = ()) -> list[Directive]:
    """In the order in which the broker reads them. In place of our own block come the lines in `ours`."""

    def of(text: str) -> Iterator[Directive]:
        return ((key, value) for key, value, *_ in directives_in(config.path, text))

    found = []
    for key, value in of(without_block(config.text)):
        found.append((key, value))
        if key == "include_dir":
            files = config.included.get(config.place(value), {})
            found += [each for path in sorted(files, key=lambda path: path.name.lower()) for each in of(files[path])]
    return [*found, *of("\n".join(ours))]


def listeners_in(config: Sequence[Directive]) -> list[Listener]:
    is_per_listener = ("per_listener_settings", "true") in config
    shared: dict[str, str] = {}
    sections: list[tuple[str, dict[str, str]]] = []
    for key, value in config:
        if key in ("listener", "port"):
            sections.append((value, {}))
            continue
        is_shared = key in _ACCESS_KEYS and (not is_per_listener or key == "global_plugin")
        options = shared if is_shared or not sections else sections[-1][1]
        if not key.endswith("plugin") and key != "plugin_use":
            options[key] = value
        elif not any(each in value for each in _HARMLESS_PLUGINS):
            options["auth_plugin"] = value
    if not sections:  # Mosquitto's local-only mode
        return [Listener(1883, "localhost", {"allow_anonymous": str("password_file" not in shared).lower()} | shared)]
    places = [(place.partition(" "), options) for place, options in sections]
    return [
        Listener(int(port), host.strip(), shared | options)
        for (port, _, host), options in places
        if port.isdecimal() and int(port)
    ]


def choose(listeners: Sequence[Listener], port: int | None) -> Listener:
    """The one on that port. Without a port, one that other hosts can reach, and with TLS if there is such a one."""
    candidates = [each for each in listeners if port in (None, each.port)]
    if not candidates:
        ports = ", ".join(str(each.port) for each in listeners) or "none"
        raise BadInputError(f"The broker has no TCP listener on the port in --address; its ports are: {ports}.")
    if usable := [each for each in candidates if not each.obstacle]:
        return min(usable, key=lambda each: (each.is_local, not each.has_tls))
    causes = "; ".join(f"the listener on {each.port} {each.obstacle}" for each in candidates)
    raise BadInputError(f"`join` cannot make accounts on this broker: {causes}. Instead, {_BY_HAND}.")


def discovery_lines(config: Sequence[Directive]) -> list[str]:
    """What the config lacks for the broker to report its subscriptions. Its own logging stays as it is."""
    keys, present = {key for key, _ in config}, {f"{key} {value}" for key, value in config}
    if off := present & {"log_dest none", "log_type none", "sys_interval 0", "connection_messages false"}:
        raise BadInputError(f"The broker's config has `{min(off)}`, which hides its subscriptions; remove that line.")
    # Naming a destination or a type turns off the default ones.
    lines = ["log_dest topic"] if "log_dest" in keys else ["log_dest stderr", "log_dest topic"]
    if "log_type" not in keys:
        lines += LOG_TYPES
    elif "log_type all" not in present:
        lines += (f"log_type {kind}" for kind in ("error", "notice", "information", "subscribe", "unsubscribe"))
    if "sys_interval" not in keys:
        lines.append(SYS_INTERVAL)
    return [line for line in lines if line not in present]
