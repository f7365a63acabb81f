"""Config text, read as Mosquitto reads it."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

_BROKER_OPTIONS = {
    *("acl_file", "allow_anonymous", "allow_duplicate_messages", "autosave_interval", "cafile", "certfile"),
    *("connection_messages", "keyfile", "listener", "log_timestamp", "max_inflight_messages", "max_packet_size"),
    *("max_qos", "max_queued_bytes", "max_queued_messages", "message_size_limit", "password_file"),
    *("per_listener_settings", "persistence", "persistence_location", "pid_file", "port", "retain_available"),
    *("check_retain_source", "max_inflight_bytes", "set_tcp_nodelay", "sys_interval", "user"),
}
_BRIDGE_OPTIONS = {
    *("address", "addresses", "bridge_attempt_unsubscribe", "bridge_cafile", "bridge_certfile", "bridge_keyfile"),
    *("bridge_max_packet_size", "bridge_protocol_version", "cleansession", "idle_timeout", "keepalive_interval"),
    *("local_cleansession", "local_clientid", "notification_topic", "notifications", "notifications_local_only"),
    *("remote_clientid", "remote_password", "remote_username", "restart_timeout", "start_type", "threshold"),
    *("bridge_outgoing_retain", "try_private"),
}
_BRIDGE_OPTIONS_2_1 = {
    *("bridge_max_topic_alias", "bridge_receive_maximum", "bridge_reload_type", "bridge_session_expiry_interval"),
    *("bridge_tcp_keepalive", "bridge_tcp_user_timeout"),
}
_DEFAULT_LOG_TYPES = ("error", "warning", "notice", "information")
_QUOTED = re.compile(r'"([^"]* [^"]*)"(.*)')


class BadConfigError(Exception):
    pass


class TopicLine(NamedTuple):
    pattern: str
    direction: str
    qos: int
    local_prefix: str
    remote_prefix: str

    @property
    def local(self):
        return self.local_prefix + self.pattern

    @property
    def remote(self):
        return self.remote_prefix + self.pattern


class _Section:
    def flag(self, key, default):
        return self.options[key] in ("true", "1") if key in self.options else default

    def number(self, key, default):
        return int(self.options[key].split()[0]) if key in self.options else default


@dataclass
class BridgeConfig(_Section):
    name: str
    hostname: str
    options: dict = field(default_factory=dict)
    topics: list = field(default_factory=list)

    @property
    def address(self):
        """Only the first, of several."""
        text = (self.options.get("address") or self.options["addresses"]).split()[0]
        host, _, port = text.rpartition(":")
        return (host, int(port)) if host else (text, 1883)

    @property
    def remote_id(self):
        return self.options.get("remote_clientid", f"{self.hostname}.{self.name}")

    @property
    def local_id(self):
        return self.options.get("local_clientid", f"local.{self.remote_id}")

    @property
    def incoming(self):
        return [line for line in self.topics if line.direction != "out"]

    @property
    def outgoing(self):
        return [line for line in self.topics if line.direction != "in"]


@dataclass
class Config(_Section):
    options: dict = field(default_factory=dict)
    log_types: list = field(default_factory=list)
    log_destinations: list = field(default_factory=list)
    bridges: list = field(default_factory=list)

    @property
    def logged_to_topics(self):
        if "topic" not in self.log_destinations:
            return ()
        if "all" in self.log_types:
            return (*_DEFAULT_LOG_TYPES, "subscribe", "unsubscribe")
        return tuple(self.log_types) or _DEFAULT_LOG_TYPES


def parse(text, version, hostname, included=lambda directory: ()):
    """`included` gives the texts in an `include_dir`."""
    config = Config()
    for key, value in _lines(text, included):
        if key in _BROKER_OPTIONS:
            config.options[key] = value
        elif key == "log_type":
            config.log_types.append(value)
        elif key == "log_dest":
            config.log_destinations.append(value)
        elif key == "connection":
            config.bridges.append(BridgeConfig(value, hostname))
        elif key == "topic" and config.bridges:
            config.bridges[-1].topics.append(_topic_line(value, version))
        elif config.bridges and (key in _BRIDGE_OPTIONS or (version == "2.1" and key in _BRIDGE_OPTIONS_2_1)):
            config.bridges[-1].options[key] = value
        else:
            raise BadConfigError(f"Error: Unknown configuration variable '{key}'.")
    _check_bridges(config.bridges)
    return config


def _lines(text, included):
    for line in text.split("\n"):
        if line and line[0] != "#":
            key, _, value = line.strip().partition(" ")
            if key == "include_dir":
                for each in included(value.strip()):
                    yield from _lines(each, included)
            elif key and key[0] != "#":
                yield key, value.strip()


def _topic_line(value, version):
    quoted = _QUOTED.match(value) if version == "2.1" else None
    words = [quoted[1], *quoted[2].split()] if quoted else value.split()
    words = ["" if word == '""' else word for word in words]
    pattern, direction, qos, local_prefix, remote_prefix = [*words, *["", "out", "0", "", ""][len(words) :]][:5]
    if direction not in ("in", "out", "both") or qos not in ("0", "1", "2") or not local_prefix + pattern:
        raise BadConfigError(f"Error: Invalid bridge topic '{value}'.")
    return TopicLine(pattern, direction, int(qos), local_prefix, remote_prefix)


def _check_bridges(bridges):
    for bridge in bridges:
        if not bridge.topics or not ("address" in bridge.options or "addresses" in bridge.options):
            raise BadConfigError(f"Error: Invalid bridge configuration: {bridge.name} lacks an address or topics.")
    if len({bridge.name for bridge in bridges}) < len(bridges):
        raise BadConfigError("Error: Duplicate bridge name.")
    if len({bridge.local_id for bridge in bridges}) < len(bridges):
        raise BadConfigError("Error: Duplicate bridge local_clientid.")
