"""`setup`: what the daemon's host needs."""

import contextlib
import datetime
import ipaddress
import json
import pwd
import ssl
import string
import time
from collections.abc import Sequence
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from bridges.address import Address
from bridges.agent.joining import JoinToken, fingerprint, invitation
from orchestrator.errors import BadInputError, OperationError, refusing
from orchestrator.fleet.credentials import SecretError, read_certificate
from orchestrator.fleet.load import check_fleet_text, load_fleet
from orchestrator.fleet.model import Agents
from orchestrator.install import systemd
from orchestrator.install.changes import Change, Directory, File, RemoveDirectory, command, needed
from orchestrator.install.systemd import SETTINGS
from orchestrator.words import listing

FLEET_FILE = SETTINGS / "fleet.yaml"
UNIT, _USER, _PORT = "bridgewright.service", "bridgewright", 9470
_CERT, _KEY, _JOINED = SETTINGS / "daemon.pem", SETTINGS / "daemon.key", SETTINGS / "joined"
_STATE = Path("/var/lib/bridgewright")
_CERTIFICATE_YEARS = 20  # each agent trusts this one certificate alone, so its end would only cut them all off


def changes(address: str | None, share: Sequence[str]) -> list[Change]:
    with refusing("--address"):
        daemon = Address.parse(address, _PORT) if address else None
    found: list[Change] = [] if _has_user() else [command("useradd", "--system", "--shell=/usr/sbin/nologin", _USER)]
    found += [Directory(SETTINGS), Directory(_JOINED, owner=_USER)]
    if FLEET_FILE.exists():
        _check_is_as_asked(daemon, share)
    elif not daemon or not share:
        raise BadInputError("The first `setup` needs --address, where the brokers' hosts reach this one, and --share.")
    else:
        key, cert = _new_certificate(daemon.host)
        found += [
            File(_KEY, key, 0o600, _USER, summary="a new private key"),
            File(_CERT, cert, summary=f"a certificate for {daemon.host}, which the agents will trust"),
            File(FLEET_FILE, _fleet_text(daemon, share)),  # last, for a second run goes by it
        ]
    found = needed([*found, systemd.unit_file(UNIT)])
    return [*found, *systemd.starting(UNIT)] if found or not systemd.is_running(UNIT) else []


def undoing(*, force: bool) -> list[Change]:
    if FLEET_FILE.exists() and not force:
        _agents()
        if brokers := load_fleet(FLEET_FILE).brokers:
            raise OperationError(
                f"The fleet still has {listing(brokers, 8)}. Run `bridgewright join --undo` on each host first. "
                "With --force, their bridges run on as they are."
            )
    found = systemd.removing(UNIT)
    found += needed(
        [*(File(path, None) for path in (FLEET_FILE, _CERT, _KEY)), *map(RemoveDirectory, (_JOINED, _STATE))]
    )
    if _has_user():
        found.append(command("userdel", _USER))
    if found:
        found += [*needed([RemoveDirectory(SETTINGS, only_if_empty=True)]), command("systemctl", "daemon-reload")]
    return found


def new_token(minutes: int) -> JoinToken:
    agents = _agents()
    cert, key = _certificate(agents)
    own = x509.load_pem_x509_certificate(cert.encode())
    daemon = Address(_host_in(own), agents.listen.port)
    until = int(time.time()) + 60 * minutes
    return JoinToken(daemon, fingerprint(own.public_bytes(serialization.Encoding.DER)), invitation(key, until))


def _has_user() -> bool:
    with contextlib.suppress(KeyError):
        return bool(pwd.getpwnam(_USER))
    return False


def _agents() -> Agents:
    if not (agents := load_fleet(FLEET_FILE).agents) or not agents.joined:
        raise BadInputError(f"{FLEET_FILE} has no `agents.joined`, so it is not from `setup`; it was left as it is.")
    return agents


def _certificate(agents: Agents) -> tuple[str, str]:
    try:
        return read_certificate(agents)
    except SecretError as error:
        raise BadInputError(f"{FLEET_FILE}: agents: {error}") from None


def _host_in(certificate: x509.Certificate) -> str:
    try:
        return str(certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value[0].value)
    except x509.ExtensionNotFound:
        raise BadInputError("`agents.cert` names no host; give it a subjectAltName.") from None


def _check_is_as_asked(address: Address | None, share: Sequence[str]) -> None:
    """The fleet file is the operator's once it is written, and is never edited."""
    daemon = new_token(0).daemon
    if address and address != daemon:
        raise BadInputError(f"This host is set up as {daemon}, which its agents dial; leave out --address.")
    if share and set(share) != {entry.filter for entry in load_fleet(FLEET_FILE).share}:
        raise BadInputError(f"{FLEET_FILE} shares other filters; edit it, and leave out --share.")


def _fleet_text(daemon: Address, share: Sequence[str]) -> str:
    listen = Address("::" if ":" in daemon.host else "0.0.0.0", daemon.port)
    values = {"share": json.dumps(list(share), ensure_ascii=False), "listen": json.dumps(str(listen))}
    check_fleet_text(Path("--share"), f"share: {values['share']}\nbrokers: {{a: {{datacenter: a, address: a}}}}")
    return string.Template(systemd.template("fleet.yaml")).substitute(values)


def _new_certificate(host: str) -> tuple[str, str]:
    """A key, and a certificate for it that needs no authority."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "Bridgewright daemon")])
    alternative: x509.GeneralName = x509.DNSName(host)
    with contextlib.suppress(ValueError):
        alternative = x509.IPAddress(ipaddress.ip_address(host))
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - datetime.timedelta(days=1))  # for hosts whose clock is behind
        .not_valid_after(now + datetime.timedelta(days=365 * _CERTIFICATE_YEARS))
        .add_extension(x509.SubjectAlternativeName([alternative]), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA256())
    )
    private = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return private.decode(), ssl.DER_cert_to_PEM_cert(certificate.public_bytes(serialization.Encoding.DER))
