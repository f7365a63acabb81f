"""Talking to the daemon that a fleet file describes, if it runs."""

import contextlib
import http.client
import json
import logging
import re
import urllib.error
import urllib.request
from pathlib import Path
from typing import Any

from orchestrator.errors import BadInputError, OperationError
from orchestrator.fleet.load import load_fleet
from orchestrator.fleet.model import Fleet
from orchestrator.fleet.text import FleetError
from orchestrator.fleet.whereabouts import TOKEN_FILE, Whereabouts, whereabouts

log = logging.getLogger(__name__)
_MISTAKES_TOLD = 3
_ODD_KEY_BESIDE_SECRET = re.compile(r"\b(security|token)\..*: (unknown key|has no value)")
_ANYWHERE = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def find_daemon(path: Path) -> Whereabouts:
    """A running daemon goes by the fleet file as it last accepted it, so mistakes in the file are only warned of."""
    daemon = whereabouts(path)
    if daemon.mistakes:
        if request(daemon, "/status.json") is None:
            raise daemon.mistakes
        log.warning("The fleet file has mistakes, so the daemon goes by an earlier one: %s", in_brief(daemon.mistakes))
    return daemon


def in_brief(error: FleetError) -> str:
    """Anybody may read the status, so it does not name an odd key beside a secret: that may be the secret, mistyped."""
    told = [_ODD_KEY_BESIDE_SECRET.sub(r"\1: \2", str(mistake)) for mistake in error.mistakes[:_MISTAKES_TOLD]]
    rest = [f"And {len(error.mistakes) - len(told)} more"] if error.mistakes[_MISTAKES_TOLD:] else []
    return " ".join(text if text.endswith("?") else f"{text}." for text in (*told, *rest))


def request(daemon: Fleet | Whereabouts, path: str, body: Any = None, seconds: float = 10) -> Any:
    """None if nothing listens."""
    address = daemon.listen._replace(host=_ANYWHERE.get(daemon.listen.host, daemon.listen.host))
    message = urllib.request.Request(f"http://{address}{path}", None if body is None else json.dumps(body).encode())
    if body is not None:
        with contextlib.suppress(OSError):
            message.add_unredirected_header("Authorization", f"Bearer {(daemon.state_dir / TOKEN_FILE).read_text()}")
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(message, timeout=seconds) as response:
            return json.load(response)
    except urllib.error.HTTPError as error:
        if kind := {400: BadInputError, 409: OperationError}.get(error.code):
            raise kind(error.read().decode(errors="replace")) from None
        fix = (
            f"run this as a user who can read {daemon.state_dir / TOKEN_FILE}"
            if error.code == 401
            else "check `listen`"
        )
        raise OperationError(f"{address} answers {error.code}; {fix}") from None
    except urllib.error.URLError:
        return None
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise OperationError(f"what listens at {address} is stuck, or is no Bridgewright daemon ({error})") from None


def ask(path: Path, question: dict[str, Any], *, prefer_daemon: bool = True) -> Any:
    """Only the daemon can reach the agents while it runs."""
    may_ask = prefer_daemon or load_fleet(path).agents
    if may_ask and (found := request(find_daemon(path), "/ask", question, seconds=600)) is not None:
        return found
    import asyncio

    from orchestrator.commands.preview import read_only
    from orchestrator.diagnosis.questions import Question, answer

    async def look() -> Any:
        async with read_only(load_fleet(path, to_contact=True)) as daemon:
            return await answer(daemon, Question(**question))

    logging.getLogger("orchestrator").setLevel(logging.ERROR)  # the answer says the same
    return asyncio.run(look())
