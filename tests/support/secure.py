"""Certificates, passwords and agents for a rig."""

import base64
import hashlib
import secrets

import trustme

from tests.support.commands import COMMAND, bridgewright
from tests.support.rig import LINES

PASSWORD = "correct horse #1"


def password_line(user, password):
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, 101)
    return f"{user}:$7$101${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}\n"


class Vault:
    def __init__(self, directory):
        self.directory, self.authority = directory / "vault", trustme.CA()
        self.directory.mkdir()
        self.ca = self.put("ca.pem", self.authority.cert_pem.bytes().decode())
        self.passwords = self.put("passwords", password_line("bridgewright", PASSWORD) + password_line("app", "app"))
        self.acl = self.put("acl", "")
        self.security = {"username": "bridgewright", "password": {"file": self.put("password", PASSWORD + "\n")}}
        self.security["tls"] = {"ca": self.ca} | self.issue("client", "client.example")

    def put(self, name, text):
        (self.directory / name).write_text(text)
        (self.directory / name).chmod(0o600)
        return str(self.directory / name)

    def issue(self, name, *hosts, **options):
        leaf = self.authority.issue_cert(*hosts, **options)
        parts = {"cert": leaf.cert_chain_pems[0], "key": leaf.private_key_pem}
        return {part: self.put(f"{name}.{part}", pem.bytes().decode()) for part, pem in parts.items()}

    def listener(self, address, name, *hosts, **options):
        """Config lines for a port with mutual TLS."""
        own = self.issue(name, *hosts, **options)
        return [
            f"listener {address.port} {address.host}",
            f"cafile {self.ca}",
            f"certfile {own['cert']}",
            f"keyfile {own['key']}",
            "require_certificate true",
        ]

    def lines(self):
        return [*LINES, f"password_file {self.passwords}", f"acl_file {self.acl}"]

    def grant_the_least(self, fleet_file):
        """The rules that the product prints, and all topics for the test's own clients."""
        result = bridgewright("acl", fleet_file)
        assert result.returncode == 0, result.stderr
        self.put("acl", f"topic readwrite #\ntopic read $SYS/#\nuser app\ntopic readwrite #\n{result.stdout}")

    def agents(self, address):
        return {"listen": str(address)} | self.issue("daemon", address.host)

    def enrol(self, name):
        return {"driver": "agent", "token": {"file": self.put(f"{name}.token", secrets.token_hex(32))}}

    def agent_command(self, broker, daemon, address=None, token_of=None):
        options = {
            "name": broker.name,
            "daemon": daemon,
            "token-file": self.directory / f"{token_of or broker.name}.token",
            "ca": self.ca,
            "broker": address or broker.address,
            "include-dir": broker.include_dir,
            "pid-file": broker.pid_file,
            "stdout": broker.stdout,
            "state-dir": broker.home / "agent",
            "mosquitto": broker.program,
        }
        return [*COMMAND, "agent", *(f"--{key}={value}" for key, value in options.items())]
