"""Talking to the daemon that a fleet file describes, if it runs."""

import asyncio
import contextlib
import http.client
import json
import logging
import urllib.error
import urllib.request
from pathlib import Path
from typing import Any

from orchestrator.errors import BadInputError, OperationError
from orchestrator.fleet.load import load_fleet
from orchestrator.fleet.model import Fleet
from orchestrator.runtime.store import TOKEN_FILE

_ANYWHERE = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def request(fleet: Fleet, path: str, body: Any = None, seconds: float = 10) -> Any:
    """None if nothing listens."""
    address = fleet.listen._replace(host=_ANYWHERE.get(fleet.listen.host, fleet.listen.host))
    message = urllib.request.Request(f"http://{address}{path}", None if body is None else json.dumps(body).encode())
    if body is not None:
        with contextlib.suppress(OSError):
            message.add_unredirected_header("Authorization", f"Bearer {(fleet.state_dir / TOKEN_FILE).read_text()}")
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(message, timeout=seconds) as response:
            return json.load(response)
    except urllib.error.HTTPError as error:
        if kind := {400: BadInputError, 409: OperationError}.get(error.code):
            raise kind(error.read().decode(errors="replace")) from None
        fix = (
            f"run this as a user who can read {fleet.state_dir / TOKEN_FILE}" if error.code == 401 else "check `listen`"
        )
        raise OperationError(f"{address} answers {error.code}; {fix}") from None
    except urllib.error.URLError:
        return None
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise OperationError(f"what listens at {address} is stuck, or is no Bridgewright daemon ({error})") from None


def ask(path: Path, question: dict[str, Any], *, prefer_daemon: bool = True) -> Any:
    """Only the daemon can reach the agents while it runs."""
    fleet = load_fleet(path)
    if (prefer_daemon or fleet.agents) and (found := request(fleet, "/ask", question, seconds=600)) is not None:
        return found
    from orchestrator.commands.preview import read_only
    from orchestrator.diagnosis.questions import Question, answer

    async def look() -> Any:
        async with read_only(load_fleet(path, to_contact=True)) as daemon:
            return await answer(daemon, Question(**question))

    logging.getLogger("orchestrator").setLevel(logging.ERROR)  # the answer says the same
    return asyncio.run(look())
