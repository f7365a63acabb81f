"""How `join` describes this host's broker to the daemon: from its options, an earlier `join`, and the broker itself."""

import ipaddress
import re
import socket
import ssl
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from bridges.address import Address
from bridges.agent.joining import Member
from bridges.agent.requests import fault_in
from orchestrator.errors import BadInputError
from orchestrator.install.changes import File, output_of, text_of
from orchestrator.install.edits import block_in
from orchestrator.install.listeners import Listener, choose, listeners_in, operators_directives
from orchestrator.install.running_broker import RunningBroker

_SYSTEM_CAS = "/etc/ssl/certs/ca-certificates.crt"
_CERTIFICATE_DAYS = 7_300  # it is trusted alone, so its end would only cut the broker off


@dataclass(frozen=True)
class Options:
    """None where the operator said nothing."""

    name: str | None = None
    datacenter: str | None = None
    address: str | None = None
    inbound: bool | None = None
    broker_ca: Path | None = None
    tls_port: int | None = None


class Membership(NamedTuple):
    member: Member
    listener: Listener
    from_beside: Address  # where the agent and its relays reach the broker
    listener_lines: tuple[str, ...] = ()  # of a listener that `join` adds
    listener_files: tuple[File, ...] = ()


def certificate_paths(config: Path) -> tuple[Path, Path]:
    return config.parent / "certs/bridgewright.pem", config.parent / "certs/bridgewright.key"


def describe(options: Options, earlier: Member | None, broker: RunningBroker, own_address: str) -> Membership:
    host, port = _place(options.address or (earlier.address if earlier else None))
    lines = _own_listener(options.tls_port, broker)
    listeners = listeners_in(operators_directives(broker.config, ours=lines))
    listener = listeners[-1] if lines else choose(listeners, port)
    was_inbound = earlier.inbound if earlier else True
    inbound = not listener.is_local and (was_inbound if options.inbound is None else options.inbound)
    address = Address(host or _default_host(listener, own_address, by_name=not lines), listener.port)
    if inbound and _is_loopback(address.host):
        raise BadInputError(f"Other brokers cannot reach this one at {address}; give its address with --address.")
    beside, files = Address(listener.host_from_beside, listener.port), tuple[File, ...]()
    ca = None
    if lines:
        files = _own_certificate(
            address.host, broker, keep=bool(earlier and _place(earlier.address)[0] == address.host)
        )
        ca = files[0].text
    elif listener.has_tls:
        ca = _authority(listener, address.host, options.broker_ca, earlier.ca if earlier else None)
        beside = address  # its certificate need not name localhost
    name = options.name or (earlier.name if earlier else socket.gethostname().partition(".")[0])
    try:
        member = Member(
            name=name,
            datacenter=options.datacenter or (earlier.datacenter if earlier else name),
            address=str(address),
            inbound=inbound,
            has_accounts=bool(listener.options.keys() & {"password_file", "acl_file"}),
            ca=ca,
        )
    except ValidationError as error:
        raise BadInputError(f"{fault_in(error)}. Correct --name or --datacenter.") from None
    return Membership(member, listener, beside, lines, files)


def _place(text: str | None) -> tuple[str | None, int | None]:
    if not text:
        return None, None
    try:
        host, port = Address.parse(text, 1883)
    except ValueError as error:
        raise BadInputError(f"--address will not do; {error}") from None
    return host, port if re.search(r":\d+$", text) else None


def _default_host(listener: Listener, own_address: str, *, by_name: bool) -> str:
    if listener.has_tls and by_name:
        return socket.getfqdn().lower()  # as a certificate would have it
    return (
        own_address if listener.host_from_beside == "localhost" and not listener.is_local else listener.host_from_beside
    )


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def _own_listener(port: int | None, broker: RunningBroker) -> tuple[str, ...]:
    ours = [line.split()[1] for line in block_in(broker.config.text) if line.startswith("listener ")]
    if not port and not ours:
        return ()
    config = operators_directives(broker.config)
    if any(each.port == port for each in listeners_in(config)):
        raise BadInputError(f"--tls-port: the broker listens on {port} already; choose another, or leave it out.")
    keys = {key for key, _ in config}
    is_safe = keys >= {"listener", "password_file"} and ("allow_anonymous", "true") not in config
    if not is_safe or ("per_listener_settings", "true") in config or listeners_in(config)[0].options.get("auth_plugin"):
        raise BadInputError(
            "--tls-port needs a config with a listener, and one password_file that every client has to pass. "
            "Add the TLS listener by hand instead, and `join` will use it."
        )
    cert, key = certificate_paths(broker.config.path)
    return f"listener {port or ours[0]}", f"certfile {cert}", f"keyfile {key}"


def _own_certificate(host: str, broker: RunningBroker, *, keep: bool) -> tuple[File, File]:
    """It signs itself, so the fleet has no authority whose key would need guarding. Its key never leaves this host."""
    paths = certificate_paths(broker.config.path)
    cert, key = map(text_of, paths)
    if not (keep and cert and key):
        kind = "IP" if re.fullmatch(r"[\d.]+|.*:.*", host) else "DNS"
        both = output_of(
            *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"),
            *("-days", str(_CERTIFICATE_DAYS), "-subj", "/CN=Mosquitto", "-keyout", "-", "-out", "-"),
            *("-addext", f"subjectAltName={kind}:{host},DNS:localhost"),
        )
        split = both.index("-----BEGIN CERTIFICATE")
        key, cert = both[:split], both[split:]
    return (
        File(paths[0], cert, summary=f"a certificate for {host}"),
        File(paths[1], key, 0o600, broker.user, summary="a new private key"),
    )


def _authority(listener: Listener, host: str, given: Path | None, earlier: str | None) -> str:
    """The first certificates by which the listener's own can be verified."""
    paths = [given] if given else [listener.options.get("cafile"), listener.options["certfile"], _SYSTEM_CAS]
    texts = [None if given else earlier, *(text_of(Path(each)) for each in paths if each)]
    cause = "no certificate was found"
    for text in filter(None, texts):
        # A certfile may hold the private key as well.
        only = "".join(re.findall(r"-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----\r?\n?", text))
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            context.load_verify_locations(cadata=only)
            with socket.create_connection((listener.host_from_beside, listener.port), 10) as plain:
                context.wrap_socket(plain, server_hostname=host).close()
            return only
        except (OSError, ValueError) as error:
            if "mismatch" not in cause:
                cause = getattr(error, "verify_message", None) or str(error)
    raise BadInputError(
        f"The certificate of the listener on {listener.port} cannot be verified for {host} ({cause}). "
        "Give a name that it holds with --address, and its CA with --broker-ca."
    )
