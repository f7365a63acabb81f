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
    include_dir: str = "/etc/mosquitto/conf.d"
    pid_file: str = "/run/mosquitto/mosquitto.pid"


def usable_name(text: str) -> str:
    return re.sub(r"[^\w.-]+", "-", text).strip(".-")[:63] or "broker"


def fleet_text(brokers: Sequence[Draft], share: Sequence[str], notes: Sequence[str] = ()) -> str:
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
        "# What the daemon and the bridges present to each broker. `bridgewright acl` prints the rules that it needs.",
        "# security: {username: bridgewright, password: {file: mqtt.password}, tls: {ca: ca.pem}}",
        "",
        "brokers:",
        *(line for broker in brokers for line in _broker(broker)),
    ]
    return "\n".join(lines) + "\n"


def _broker(broker: Draft) -> Iterator[str]:
    yield f"  {_scalar(broker.name)}:"
    yield f"    datacenter: {_scalar(broker.datacenter)}"
    yield f"    address: {json.dumps(str(broker.address))}"
    if broker.subscribes:
        yield from (f"    {line}" for line in _list("subscribes", broker.subscribes))
    yield "    # To run, keep one of these: for a broker on this host, in a container, or on another host."
    yield f"    # apply: {{include_dir: {_scalar(broker.include_dir)}, pid_file: {_scalar(broker.pid_file)}}}"
    yield f"    # apply: {{driver: docker, container: {_scalar(broker.name)}, include_dir: /mosquitto/config/conf.d}}"
    yield f"    # apply: {{driver: agent, token: {{file: {_scalar(f'{broker.name}.token')}}}}}"


def _list(key: str, items: Sequence[str]) -> list[str]:
    return [f"{key}:", *(f"  - {_scalar(each)}" for each in items)] if items else [f"{key}: []"]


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
