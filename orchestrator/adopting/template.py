"""A fleet file with comments, for a person to go on with."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from bridges.address import Address
from bridges.mosquitto.syntax import comment


@dataclass(frozen=True)
class Draft:
    name: str
    address: Address
    datacenter: str
    subscribes: tuple[str, ...] = ()
    publishes: tuple[str, ...] | None = None
    include_dir: str = "/etc/mosquitto/conf.d"
    pid_file: str = "/run/mosquitto/mosquitto.pid"


def usable_name(text: str) -> str:
    return re.sub(r"[^\w.-]+", "-", text).strip(".-")[:63] or "broker"


def fleet_text(
    brokers: Sequence[Draft],
    share: Sequence[str],
    notes: Sequence[str] = (),
    never_link: Sequence[tuple[str, str]] | None = None,
) -> str:
    """With `never_link`, even an empty one, routes follow only what the file declares."""
    centers = list(dict.fromkeys(broker.datacenter for broker in brokers))
    rows = [
        f"{_scalar(one)}: {{{', '.join(f'{_scalar(other)}: 10' for other in centers[n:])}}}"
        for n, one in enumerate(centers[:-1], 1)
    ]
    lines = [
        "# A Bridgewright fleet. `bridgewright plan` shows what it would do, and changes nothing.",
        "# For completion in an editor: `bridgewright schema >fleet.schema.json`.",
        "# yaml-language-server: $schema=fleet.schema.json",
        *(
            ["#", "# Not carried over from the Mosquitto configs:", *(comment(f"- {note}") for note in notes)]
            if notes
            else []
        ),
        "",
        "listen: 127.0.0.1:9469  # the status page and /metrics",
        "state_dir: state",
        "",
        "# Round trips in ms between data centers, or the name of a CSV file. Without them, agents measure.",
        *(["# latency:", *(f"#   {row}" for row in rows)] if rows else ["# latency: {one: {other: 10}}"]),
        "",
        "# What may leave a broker. Several narrow entries give lighter routes than one wide one.",
        *_list("share", share),
        "",
        *(() if never_link is None else _as_declared(never_link)),
        "# What the daemon and the bridges present to each broker. `bridgewright acl` prints the rules that it needs.",
        "# security: {username: bridgewright, password: {file: mqtt.password}, tls: {ca: ca.pem}}",
        "",
        "brokers:",
        *(line for broker in brokers for line in _broker(broker, as_declared=never_link is not None)),
    ]
    return "\n".join(lines) + "\n"


def _as_declared(never_link: Sequence[tuple[str, str]]) -> Iterator[str]:
    yield "# So that one-way bridges stay one-way, routes follow `subscribes` alone, and take only the old links."
    yield "# To have routes follow the clients and take detours, remove these two keys and each `send_all_if_unknown`."
    yield 'ignore_clients: ["*"]'
    yield "never_link:" if never_link else "never_link: []"
    yield from (f"  - [{_scalar(one)}, {_scalar(other)}]" for one, other in never_link)
    yield ""


def _broker(broker: Draft, *, as_declared: bool) -> Iterator[str]:
    yield f"  {_scalar(broker.name)}:"
    yield f"    datacenter: {_scalar(broker.datacenter)}"
    yield f"    address: {json.dumps(str(broker.address))}"
    if broker.subscribes:
        yield from (f"    {line}" for line in _list("subscribes", broker.subscribes))
    if broker.publishes is not None:
        yield "    # What its bridges sent. Without this key, all that is shared may leave it."
        yield from (f"    {line}" for line in _list("publishes", broker.publishes))
    if as_declared:
        yield "    send_all_if_unknown: false"
    yield "    # To run, keep one of these: for a broker on this host, in a container, or on another host."
    yield f"    # apply: {{include_dir: {_scalar(broker.include_dir)}, pid_file: {_scalar(broker.pid_file)}}}"
    yield f"    # apply: {{driver: docker, container: {_scalar(broker.name)}, include_dir: /mosquitto/config/conf.d}}"
    yield f"    # apply: {{driver: agent, token: {{file: {_scalar(f'{broker.name}.token')}}}}}"


def _list(key: str, items: Sequence[str]) -> list[str]:
    return [f"{key}:", *(f"  - {_scalar(item)}" for item in items)] if items else [f"{key}: []"]


def _scalar(text: str) -> str:
    """Quoted wherever any YAML reader could take it for something else."""
    plain = re.fullmatch(r"[A-Za-z/][\w./+#-]*", text, re.ASCII) and not re.fullmatch(
        r"(?i)y|n|yes|no|on|off|true|false|null", text
    )
    return (
        text
        if plain
        else re.sub(
            "[\u2028\u2029\ufeff]", lambda found: f"\\u{ord(found[0]):04x}", json.dumps(text, ensure_ascii=False)
        )
    )
