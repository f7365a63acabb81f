"""A broker's host talking to the daemon that it joins, and what it remembers of that."""

import contextlib
import http.client
import socket
import ssl
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, ValidationError

from bridges.address import Address
from bridges.agent.joining import JOIN_PATH, JoinAnswer, JoinRequest, JoinToken, Member, fingerprint
from orchestrator.errors import BadInputError, OperationError

_CONNECT_SECONDS, _ANSWER_SECONDS = 10, 180


class Enrolment(BaseModel):
    """Kept on the host, so that a second `join` and the undo need no options."""

    model_config = ConfigDict(frozen=True)

    format: Literal[1] = 1
    daemon: Address
    certificate: str  # the daemon's, in PEM form
    member: Member
    agent_token: str
    config: Path  # the broker's
    unit: str  # that runs the broker
    edited: tuple[Path, ...]  # its password file and its ACL, which the config may no longer name at the undo
    keeps_window: bool = False

    def request(
        self, step: Literal["ask", "join", "confirm", "leave"], invitation: str = "", *, private_network: bool = False
    ) -> JoinAnswer:
        body = JoinRequest(
            step=step,
            member=self.member,
            agent_token=self.agent_token,
            invitation=invitation,
            private_network=private_network,
        )
        context = ssl.create_default_context(cadata=self.certificate)
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        connection = http.client.HTTPSConnection(*self.daemon, timeout=_CONNECT_SECONDS, context=context)
        try:
            with contextlib.closing(connection):
                connection.request("POST", JOIN_PATH, body.model_dump_json().encode())
                connection.sock.settimeout(_ANSWER_SECONDS)
                response = connection.getresponse()
                text = response.read().decode(errors="replace")
        except (OSError, http.client.HTTPException) as error:
            raise _out_of_reach(self.daemon, error) from None
        if kind := {400: BadInputError, 409: OperationError}.get(response.status):
            raise kind(text)
        try:
            return JoinAnswer.model_validate_json(text)
        except ValidationError:
            raise OperationError(f"The daemon at {self.daemon} lets no host join now; see its log.") from None


class Contact(NamedTuple):
    certificate: str
    own_address: str  # from which this host reaches the daemon


def first_contact(token: JoinToken) -> Contact:
    """Sends nothing. No authority vouches for the daemon, so its certificate is held to the token instead."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    try:
        with socket.create_connection(token.daemon, _CONNECT_SECONDS) as plain, context.wrap_socket(plain) as secured:
            certificate, own_address = secured.getpeercert(binary_form=True) or b"", secured.getsockname()[0]
    except OSError as error:
        raise _out_of_reach(token.daemon, error) from None
    if fingerprint(certificate) != token.fingerprint:
        raise OperationError(
            f"What answers at {token.daemon} is not the daemon that made this token. It was told nothing."
        )
    return Contact(ssl.DER_cert_to_PEM_cert(certificate), own_address)


def _out_of_reach(daemon: Address, error: Exception) -> OperationError:
    return OperationError(
        f"The daemon at {daemon} cannot be reached ({error}); start it, or open that port to this host."
    )
