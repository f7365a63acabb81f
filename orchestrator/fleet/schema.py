"""What each key of a fleet file means, as a JSON Schema for editors and as a table for the manual."""

import json
from collections.abc import Iterator
from typing import Any

from orchestrator.fleet.model import Settings

Json = dict[str, Any]

MEANINGS = {
    "listen": "Where the status page, /metrics, /healthz and /readyz are served.",
    "allowed_hosts": "Domain names by which a browser or a proxy reaches `listen`, beside this host's own.",
    "state_dir": "Where the daemon keeps its state, and the local driver its relays.",
    "latency": "Round trips in ms between data centers or brokers: a file's name, or inline.",
    "prices": "Prices per GB, in place of `latency` and in the same forms. A zero means free.",
    "share": "What may leave a broker: filters, or entries with these keys.",
    "share[].filter": "An MQTT topic filter.",
    "share[].datacenters": "Its topics never touch a broker elsewhere.",
    "share[].bounds": "As `bounds`, for the channels that overlap the filter. The tightest bound holds.",
    "share[].paths": "2 for two routes to each subscriber that share no link. It needs the plugin.",
    "brokers": "The brokers, by name.",
    "brokers.*.datacenter": "Its data center.",
    "brokers.*.address": "host:port, for the daemon and by default for other brokers. The port defaults to 1883.",
    "brokers.*.addresses": "Where other brokers dial, if not at `address`.",
    "brokers.*.addresses.datacenter": "For those in its own data center.",
    "brokers.*.addresses.remote": "For those in the others.",
    "brokers.*.security": "As `security`, in place of the fleet's.",
    "brokers.*.version": "2.0 or 2.1, for offline plans, which assume 2.1. Otherwise it is read from the broker.",
    "brokers.*.subscribes": "Standing interest, beside what is learned.",
    "brokers.*.publishes": "What its clients publish for others. By default anything; [] for a pure consumer.",
    "brokers.*.send_all_if_unknown": "Send it all that is shared while its subscriptions cannot be listed.",
    "brokers.*.inbound": "False if no broker can dial it.",
    "brokers.*.max_degree": "In place of `bounds.degree`.",
    "brokers.*.apply": "How its bridges are changed. Offline plans do not need it.",
    "brokers.*.apply.driver": "local, docker or agent.",
    "brokers.*.apply.mode": "reload, relay or restart. By default relay, but reload on 2.1 for what only receives.",
    "brokers.*.apply.include_dir": "local, docker: a directory that the broker includes.",
    "brokers.*.apply.pid_file": "local: the broker's pid_file.",
    "brokers.*.apply.stdout": "local: the file of its standard output, if that does not go to the journal.",
    "brokers.*.apply.mosquitto": "local: the program for relays and checks, if it is not on PATH.",
    "brokers.*.apply.restart_command": "local: for restart mode.",
    "brokers.*.apply.container": "docker: the container's name.",
    "brokers.*.apply.project": "docker: its Compose project. By default that of the daemon's own container.",
    "brokers.*.apply.service": "docker: its Compose service, in place of `container`.",
    "brokers.*.apply.token": "agent: the credential of this broker's agent, as {file: PATH} or {env: NAME}.",
    "security": "What the daemon presents to a broker, and by default the bridges too.",
    "security.username": "The MQTT user name.",
    "security.password": "As {file: PATH} or {env: NAME}.",
    "security.tls": "Turns on TLS, always with verification.",
    "security.tls.ca": "The CA that signed the broker's certificate, in PEM form.",
    "security.tls.cert": "A client certificate, for mutual TLS.",
    "security.tls.key": "Its unencrypted key.",
    "security.bridges": "An account for the bridges, with the same three keys. Without `tls` it takes `tls.ca` above.",
    "agents": "Where agents dial in.",
    "agents.listen": "host:port.",
    "agents.cert": "The daemon's certificate, which must name the host that agents dial.",
    "agents.key": "Its unencrypted key.",
    "agents.joined": "A directory, where the daemon records the brokers that `join`. They need no entry in `brokers`.",
    "never_link": "Pairs of brokers or data centers that may not link, as in [[fra, sin]].",
    "solver": "How the overlay is found.",
    "solver.algorithm": "dcmaw, grmaw, pdmaw, pdrdmaw, trmaw, gm or exact.",
    "solver.polish": "Improve the result by a local search, for less weight and shorter paths.",
    "solver.divide": "How DcMAW makes its parts: kmeans or datacenters.",
    "bounds": "Limits on the trees that carry messages.",
    "bounds.degree": "The most links of a broker.",
    "bounds.hops": "The most links from a broker that may publish to a subscriber.",
    "bounds.stretch": "The most that such a path may weigh, as a multiple of the direct link.",
    "delivery": "How bridges carry messages.",
    "delivery.prefer": "What a connection that a 2.0 broker dials keeps: durable `sessions`, or MQTT 5 `properties`.",
    "delivery.qos": "The highest QoS between brokers. At 0 nothing queues, so a change loses messages.",
    "delivery.keepalive": "Seconds, which one message must not take to cross. 60, or 5 with a quick failover.",
    "delivery.session_expiry": "Seconds for which a broker queues for an MQTT 5 bridge that is away.",
    "delivery.window": "Messages in flight toward the end that dials.",
    "delivery.relay_queue": "Messages that a relay queues in each direction.",
    "linger": "Seconds for which a route outlasts its last subscriber.",
    "ignore_clients": "Patterns for client ids, with * and ?, whose subscriptions get no routes.",
    "tidy": "Replacing connections that work, in quiet times.",
    "tidy.after": "Seconds without a change. A fleet that is never quiet is tidied after ten times this.",
    "tidy.margin": "Channels are moved while a fresh overlay would be lighter, or its paths shorter, by this part.",
    "failover": "When to route around a fault. What is queued for the failed way arrives when that is back.",
    "failover.wait": "Seconds for which messages queue for a broker or a link that is down, before a detour is taken.",
    "failover.broker_after": "For a quick failover, in place of `wait`: seconds for a broker. 2 if not set.",
    "failover.link_after": "Likewise for a link; 8 if not set. A keepalive timeout counts as twice `keepalive`.",
    "failover.steady": "Seconds for which either must work again before routes return.",
    "guards": "The two features for which the daemon reads clients' messages.",
    "guards.retained": "Keep retained values from going backwards.",
    "guards.loops": "Sample traffic, to warn of loops and to keep housekeeping off busy connections.",
    "plugin": "What is done once every broker has the plugin, besides dropping duplicates.",
    "plugin.routing": "Have one lasting connection on each link, whose topics the plugin sets.",
    "plugin.takeover": "With that, the will of a client that has since connected to another broker is withheld.",
    "limits": "Past one, filters are widened or changes batched, with a warning.",
    "limits.topic_lines": "Topic lines in the bridges of one broker.",
    "limits.filters": "Distinct filters on one broker. Past it, the broker is sent all that is shared.",
    "limits.levels": "Levels of a filter.",
    "limits.filter_bytes": "Bytes of a filter.",
    "limits.changes_per_minute": "Changes that clients may cause, in bursts of 15 s. Long files count as several.",
    "max_topic_labels": "The most channels that get metrics of their own.",
}
_CELL = {"type": ["number", "string", "null"]}
_TABLE = {
    "anyOf": [
        {"type": "string"},
        {"type": "object", "additionalProperties": {"type": "object", "additionalProperties": _CELL}},
        {"type": "array", "items": {"type": "array", "minItems": 3, "maxItems": 3}},
    ]
}


def fleet_schema() -> Json:
    schema = Settings.model_json_schema()
    schema["properties"] = {"latency": dict(_TABLE), "prices": dict(_TABLE)} | schema["properties"]
    for place, node in _keys(schema, schema["$defs"], "", set()):
        node["description"] = MEANINGS[place]
        node.pop("title", None)
        if node.get("default") is None or place == "listen":
            node.pop("default", None)
    schema["properties"]["listen"]["default"] = str(Settings.model_fields["listen"].default)
    schema["properties"]["share"] |= {
        "default": ["#"],
        "items": {"anyOf": [{"type": "string"}, {"$ref": "#/$defs/Share"}]},
    }
    header = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "A Bridgewright fleet file"}
    return header | schema | header | {"description": header["title"], "patternProperties": {"^x-": {}}}


def reference_table() -> str:
    schema = fleet_schema()
    nodes = dict(_keys(schema, schema["$defs"], "", set()))
    defaults = {place: node.get("default") for place, node in nodes.items()}
    shown = {
        place: f"`{json.dumps(default)}`"
        for place, default in defaults.items()
        if default not in (None, []) and not isinstance(default, dict)
    }
    rows = (f"| `{place}` | {shown.get(place, '')} | {text} |\n" for place, text in MEANINGS.items())
    return "| Key | Default | Meaning |\n|---|---|---|\n" + "".join(rows)


def _keys(node: Json, definitions: Json, place: str, seen: set[str]) -> Iterator[tuple[str, Json]]:
    """Each section's keys once, at the place that has a meaning for them."""
    if name := node.get("$ref", "").rpartition("/")[2]:
        if name not in seen and any(f"{place}.{key}" in MEANINGS for key in definitions[name].get("properties", ())):
            seen.add(name)
            yield from _keys(definitions[name], definitions, place, seen)
        return
    for key, child in node.get("properties", {}).items():
        yield f"{place}.{key}".lstrip("."), child
        yield from _keys(child, definitions, f"{place}.{key}".lstrip("."), seen)
    for child in node.get("anyOf", ()):
        yield from _keys(child, definitions, place, seen)
    for key, suffix in (("items", "[]"), ("additionalProperties", ".*")):
        if isinstance(node.get(key), dict):
            yield from _keys(node[key], definitions, place + suffix, seen)
