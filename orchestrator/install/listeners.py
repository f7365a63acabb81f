"""What `join` makes of a broker's listeners and its log."""

import ipaddress
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from bridges.connection import ID_PREFIX
from bridges.mosquitto.handwritten.broker_config import BrokerConfig, Directive, is_true
from bridges.mosquitto.handwritten.listeners import Listener
from orchestrator.errors import BadInputError
from orchestrator.install.edits import without_block
from orchestrator.observe.setup import LOG_TYPES, SYS_INTERVAL

_ANYWHERE = ("", "0.0.0.0", "::")
_BY_HAND = "add it to the fleet file by hand, as docs/deployment.md shows"
_CERTIFICATE_KEYS = "require_certificate", "use_identity_as_username", "use_subject_as_username"
_HIDING = "log_dest none", "log_type none", "sys_interval 0", "connection_messages false", "connection_messages 0"


def operators_config(config: BrokerConfig) -> BrokerConfig:
    return replace(config, text=without_block(config.text))


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def is_local(listener: Listener) -> bool:
    return not listener.port or is_loopback(listener.bound_to)


def own_host(listener: Listener) -> str | None:
    """The one address that it listens on; None if it listens on all."""
    return None if listener.bound_to in _ANYWHERE else listener.bound_to


def choose(listeners: Sequence[Listener], port: int | None) -> Listener:
    """The one on that port. Without a port, one that other hosts can reach, and with TLS if there is such a one."""
    on_tcp = [listener for listener in listeners if listener.port]
    candidates = [listener for listener in on_tcp if port in (None, listener.port)]
    if not candidates:
        ports = ", ".join(str(listener.port) for listener in on_tcp) or "none"
        where = " on the port in --address" if port else ""
        raise BadInputError(f"The broker has no TCP listener{where}; its ports are: {ports}.")
    if usable := [listener for listener in candidates if not _obstacle(listener)]:
        # On loopback TLS protects nothing, and its certificate seldom names localhost.
        return min(usable, key=lambda listener: (is_local(listener), listener.has_tls == is_local(listener)))
    causes = "; ".join(f"the listener on {listener.port} {_obstacle(listener)}" for listener in candidates)
    raise BadInputError(f"`join` cannot make accounts on this broker: {causes}. Instead, {_BY_HAND}.")


def model_for(added: Listener, operators: Sequence[Listener]) -> Listener | None:
    """A listener that already admits all whom the added one would. If there is none, adding it would widen access."""
    reachable = [listener for listener in operators if not is_local(listener)] or operators
    alike = [listener for listener in reachable if listener.admission == added.admission and not _restriction(listener)]
    return min(alike, key=lambda listener: own_host(listener) is not None, default=None)


def _obstacle(listener: Listener) -> str | None:
    """Why a bridge with a password could not use it."""
    admission, options = listener.admission, listener.options
    if not listener.takes_bridges:
        return "is for WebSockets or HTTP"
    if not {"4", "5"} <= set(re.split(r"[,\s]+", options.get("accept_protocol_versions", "4,5"))):
        return "lacks 4 or 5 in `accept_protocol_versions`"
    if not ID_PREFIX.startswith(options.get("clientid_prefixes", "")):
        return "refuses our client ids, by `clientid_prefixes`"
    if admission.plugins:
        return f"leaves access to the plugin {admission.plugins[0]}"
    if len(admission.acl_files) > 1:
        return "has more than one ACL"
    if not admission.password_files and not admission.allows_anonymous:
        return "has no password_file, and allows no anonymous client"
    return _restriction(listener)


def _restriction(listener: Listener) -> str | None:
    """What it asks of a client, or does to it, beyond its password and its ACL."""
    options = listener.options
    switches = "use_username_as_clientid", *(_CERTIFICATE_KEYS if listener.has_tls else ())
    found = [key for key in switches if is_true(options.get(key))]
    found += [key for key in ("mount_point", "psk_hint", "enable_proxy_protocol") if key in options]
    return f"has `{found[0]}`" if found else None


def discovery_lines(config: Sequence[Directive]) -> list[str]:
    """What the config lacks for the broker to report its subscriptions. Its own logging stays as it is."""
    keys, present = {key for key, *_ in config}, {f"{line.key} {line.value}": line for line in config}
    if off := next((line for line in _HIDING if line in present), None):
        raise BadInputError(f"`{off}` ({present[off].place}) hides the broker's subscriptions; remove that line.")
    # Naming a destination or a type turns off the default ones.
    lines = ["log_dest topic"] if "log_dest" in keys else ["log_dest stderr", "log_dest topic"]
    if "log_type" not in keys:
        lines += LOG_TYPES
    elif "log_type all" not in present:
        lines += (f"log_type {kind}" for kind in ("error", "notice", "information", "subscribe", "unsubscribe"))
    if "sys_interval" not in keys:
        lines.append(SYS_INTERVAL)
    return [line for line in lines if line not in present]
