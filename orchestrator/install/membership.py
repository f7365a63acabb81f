"""How `join` describes this host's broker to the daemon: from its options, an earlier `join`, and the broker itself."""

import re
import socket
import ssl
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from bridges.address import Address
from bridges.agent.joining import Member
from bridges.agent.requests import fault_in
from bridges.mosquitto.handwritten.listeners import Listener
from orchestrator.errors import BadInputError, refusing
from orchestrator.install.changes import File, output_of, text_of
from orchestrator.install.edits import block_in, with_block
from orchestrator.install.listeners import choose, is_local, is_loopback, model_for, operators_config, own_host
from orchestrator.install.running_broker import RunningBroker

_SYSTEM_CAS = "/etc/ssl/certs/ca-certificates.crt"
_CERTIFICATE_DAYS = 7_300  # it is trusted alone, so its end would only cut the broker off
_IP_ADDRESS = re.compile(r"[\d.]+|.*:.*")
_LISTENER_KEYS = "listener", "certfile", "keyfile"


@dataclass(frozen=True)
class Options:
    """None where the operator said nothing."""

    name: str | None = None
    datacenter: str | None = None
    address: str | None = None
    inbound: bool | None = None
    broker_ca: Path | None = None
    tls_port: int | None = None
    private_network: bool = False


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
    listener = _added(lines, broker) if lines else choose(broker.listeners(operators_config(broker.config)), port)
    was_inbound = earlier.inbound if earlier else True
    inbound = not is_local(listener) and (was_inbound if options.inbound is None else options.inbound)
    by_name = listener.has_tls and not lines and not is_local(listener)  # as a certificate would have it
    address = Address(
        host or (socket.getfqdn().lower() if by_name else own_host(listener) or own_address), listener.port
    )
    if inbound and is_loopback(address.host):
        raise BadInputError(f"Other brokers cannot reach this one at {address}; give its address with --address.")
    beside, files = Address(own_host(listener) or "localhost", listener.port), tuple[File, ...]()
    ca = None
    if lines:
        is_as_it_was = set(lines) <= set(block_in(broker.config.text))
        keep = bool(is_as_it_was and earlier and _place(earlier.address)[0] == address.host)
        files = _own_certificate([address.host, beside.host], broker, keep=keep)
        ca = files[0].text
    elif listener.has_tls:
        ca = _authority(listener, address.host, options.broker_ca, earlier.ca if earlier else None)
        beside = address  # its certificate need not name localhost
    if not lines:
        # An address that the operator gave may lead here only from outside.
        _check_that_it_listens([beside, address] if inbound and not host else [beside])
    name = options.name or (earlier.name if earlier else socket.gethostname().partition(".")[0])
    try:
        member = Member(
            name=name,
            datacenter=options.datacenter or (earlier.datacenter if earlier else name),
            address=str(address),
            inbound=inbound,
            has_accounts=bool(listener.admission.password_files or listener.admission.acl_files),
            ca=ca,
        )
    except ValidationError as error:
        raise BadInputError(f"{fault_in(error)}. Correct --name or --datacenter.") from None
    return Membership(member, listener, beside, lines, files)


def _place(text: str | None) -> tuple[str | None, int | None]:
    if not text:
        return None, None
    with refusing("--address"):
        host, port = Address.parse(text, 1883)
    return host, port if re.search(r":\d+$", text) else None


def _check_that_it_listens(addresses: list[Address]) -> None:
    for address in addresses:
        try:
            socket.create_connection(address, 10).close()
        except OSError as error:
            raise BadInputError(
                f"The broker does not answer at {address} ({error.strerror or error}). If its config has changed since "
                "it started, restart it; or else give its address with --address."
            ) from None


def _own_listener(port: int | None, broker: RunningBroker) -> tuple[str, ...]:
    """The lines of the TLS listener that `join` adds, or has added."""
    present = tuple(line for line in block_in(broker.config.text) if line.partition(" ")[0] in _LISTENER_KEYS)
    if not port or (present and present[0].split()[1] == str(port)):
        return present
    config = operators_config(broker.config)
    operators = broker.listeners(config)
    if port in {*broker.open_ports, *(listener.port for listener in operators)}:
        raise BadInputError(f"--tls-port: something listens on {port} already; choose another, or leave it out.")
    cert, key = certificate_paths(config.path)
    files = f"certfile {cert}", f"keyfile {key}"
    model = model_for(_added((f"listener {port}", *files), broker), operators)
    # A config with no listener has one on localhost, which any other would close.
    if not model or not model.options.keys() & {"listener", "port", "bind_address"}:
        raise _too_open()
    # The operator has kept their listener off the host's other networks, and so do we.
    host = None if is_local(model) else own_host(model)
    return f"listener {port} {host}" if host else f"listener {port}", *files


def _added(lines: tuple[str, ...], broker: RunningBroker) -> Listener:
    """The listener that these lines of ours make."""
    listeners = broker.listeners(replace(broker.config, text=with_block(broker.config.text, lines)))
    ours = next(listener for listener in listeners if listener.options.get("listener") == lines[0].partition(" ")[2])
    if ours.admission.allows_anonymous or not ours.admission.password_files:
        raise _too_open()
    return choose([ours], None)


def _too_open() -> BadInputError:
    return BadInputError(
        "--tls-port needs a config with a listener, and one password_file that every client has to pass; or else the "
        "new listener would let in clients that are kept out now. Add a TLS listener by hand, and `join` will use it."
    )


def _own_certificate(hosts: list[str], broker: RunningBroker, *, keep: bool) -> tuple[File, File]:
    """It signs itself, so the fleet has no authority whose key would need guarding. Its key never leaves this host."""
    paths = certificate_paths(broker.config.path)
    cert, key = map(text_of, paths)
    if not (keep and cert and key):
        names = (f"{'IP' if _IP_ADDRESS.fullmatch(host) else 'DNS'}:{host}" for host in dict.fromkeys(hosts))
        both = output_of(
            *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"),
            *("-days", str(_CERTIFICATE_DAYS), "-subj", "/CN=Mosquitto", "-keyout", "-", "-out", "-"),
            *("-addext", f"subjectAltName={','.join(names)}"),
        )
        split = both.index("-----BEGIN CERTIFICATE")
        key, cert = both[:split], both[split:]
    return (
        File(paths[0], cert, summary=f"a certificate for {hosts[0]}"),
        File(paths[1], key, 0o600, broker.user, summary="a new private key"),
    )


def _authority(listener: Listener, host: str, given: Path | None, earlier: str | None) -> str:
    """The first certificates by which the listener's own can be verified."""
    paths = [given] if given else [listener.options.get("cafile"), listener.options["certfile"], _SYSTEM_CAS]
    texts = [None if given else earlier, *(text_of(Path(path)) for path in paths if path)]
    cause = "no certificate was found"
    for text in filter(None, texts):
        # A certfile may hold the private key as well.
        only = "".join(re.findall(r"-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----\r?\n?", text))
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            context.load_verify_locations(cadata=only)
            with socket.create_connection((own_host(listener) or "localhost", listener.port), 10) as plain:
                context.wrap_socket(plain, server_hostname=host).close()
            return only
        except (OSError, ValueError) as error:
            if "mismatch" not in cause:
                cause = getattr(error, "verify_message", None) or str(error)
    raise BadInputError(
        f"The certificate of the listener on {listener.port} cannot be verified for {host} ({cause}). "
        "Give a name that it holds with --address, and its CA with --broker-ca."
    )
