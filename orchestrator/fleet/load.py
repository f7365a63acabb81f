"""From a path to a Fleet, or to every mistake in it."""

import difflib
import typing
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from orchestrator.fleet import credentials, crosscheck
from orchestrator.fleet.document import Document, Place, with_ordinary_spaces
from orchestrator.fleet.model import Broker, Fleet, Settings
from orchestrator.fleet.text import FleetError, Mistake, read_text
from orchestrator.fleet.values import Name
from orchestrator.fleet.weights.latency import TABLE_KEYS, read_weights
from orchestrator.words import quoted

_EXAMPLES = {
    "brokers": "brokers: {fra-1: {datacenter: fra, address: 127.0.0.1:1883}}",
    "datacenter": "datacenter: fra",
    "address": "address: 127.0.0.1:1883",
    "filter": "filter: telemetry/#",
    "never_link": "never_link: [[fra, sin]]",
}
_EXPECTED = {
    "string": "write one piece of text",
    "tuple": "write a list, as in [a, b]",
    "frozen": "write a list, as in [a, b]",
    "dict": "write keys with values, as in {key: value}",
    "model": "write keys with values, as in {key: value}",
    "bool": "write true or false",
    "int": "write a whole number",
    "float": "write a number",
    "finite": "write a number",
    "too": "give at least one entry",
}


class _Joinable(Settings):
    """A fleet that brokers can join has none at first."""

    brokers: dict[Name, Broker]


def load_fleet(path: Path, *, to_contact: bool = False, to_apply: bool = False) -> Fleet:
    """Raises FleetError. `to_contact` reads the secrets too; `to_apply` also checks what changing the brokers needs."""
    text = read_text(path)
    try:
        return _load(Document(path, text), to_contact=to_contact, to_apply=to_apply)
    except FleetError:
        # Only now, so that a file that is right as it stands is never read in another way.
        if (mended := with_ordinary_spaces(text)) == text:
            raise
    return _load(Document(path, mended), to_contact=to_contact, to_apply=to_apply)


def check_fleet_text(name: Path, text: str) -> None:
    """Raises FleetError."""
    _load(Document(name, text), to_contact=False, to_apply=False)


def _load(document: Document, *, to_contact: bool, to_apply: bool) -> Fleet:
    if not isinstance(document.data, dict):
        raise FleetError(document.mistake((), f"this is not a fleet file; start with {_EXAMPLES['brokers']}"))
    awaited = _add_joined(document, to_use=to_contact or to_apply)
    mistakes = [*document.mistakes, *crosscheck.double_entries(document), *crosscheck.share_conflicts(document)]
    mistakes += crosscheck.unknown_names(document)
    settings, secrets = None, {}
    if to_apply:
        mistakes += crosscheck.unappliable(document)
    mistakes += _blanks(document, document.data, ())
    try:
        # Keys that start with x- hold templates for YAML anchors, as in a compose file.
        keys = {key: value for key, value in document.data.items() if key not in TABLE_KEYS and key[:2] != "x-"}
        settings = (Settings if awaited is None else _Joinable).model_validate(
            keys, context={"directory": document.path.absolute().parent}
        )
    except ValidationError as invalid:
        mistakes += filter(None, (_explain(document, error) for error in invalid.errors()))
    if settings:
        brokers = {
            name: broker.model_copy(update={"security": broker.security or settings.security})
            for name, broker in settings.brokers.items()
        }
        settings = settings.model_copy(update={"brokers": brokers})
        secrets = _secrets(document, settings, mistakes) if to_contact or to_apply else {}
    try:
        weights = read_weights(document, crosscheck.datacenters(document))
    except FleetError as error:
        mistakes += error.mistakes
    if mistakes or not settings:
        raise FleetError(*mistakes)
    return Fleet.model_construct(**dict(settings), weights=weights, awaited=awaited or (), **secrets)


def _add_joined(document: Document, *, to_use: bool) -> tuple[str, ...] | None:
    """Gives each broker that has joined an entry, under the operator's own keys.

    Returns those that have yet to join, or None if none can. Their entries are left out, unless they are whole enough
    for an offline plan.
    """
    agents, entries = document.data.get("agents"), document.data.get("brokers") or {}
    path = agents.get("joined") if isinstance(agents, dict) else None
    if not isinstance(path, str) or not path.isprintable():
        return None
    if not isinstance(entries, dict) or not all(isinstance(entry, dict) for entry in entries.values()):
        return ()  # which is reported as a mistake
    from orchestrator.fleet.joined import Joined  # the agents' protocol takes long to import

    joined = Joined(document.path.parent / path)
    for name, member in joined.members().items():
        found, own = joined.entry(member), entries.get(name, {})
        entries[name] = found | own
        if isinstance(apply := own.get("apply"), dict) and "driver" not in apply:
            entries[name]["apply"] = found["apply"] | apply
    awaited = [name for name, entry in entries.items() if "address" not in entry or (to_use and "apply" not in entry)]
    document.data["brokers"] = {name: entry for name, entry in entries.items() if name not in awaited}
    return tuple(awaited)


def _secrets(document: Document, settings: Settings, mistakes: list[Mistake]) -> dict[str, Any]:
    secrets: dict[str, Any] = {"credentials": credentials.read_all(document, settings.brokers, mistakes)}
    with_agents = [name for name, broker in settings.brokers.items() if broker.apply and broker.apply.driver == "agent"]
    if with_agents and not settings.agents:
        text = "needs somewhere to dial; add agents: {listen: 0.0.0.0:9470, cert: daemon.pem, key: daemon.key}"
        mistakes.append(document.mistake(("brokers", with_agents[0], "apply", "driver"), text))
    try:
        secrets["agents_certificate"] = settings.agents and credentials.read_certificate(settings.agents)
    except credentials.SecretError as error:
        mistakes.append(document.mistake(error.place, str(error)))
    return secrets


def _blanks(document: Document, value: Any, place: Place) -> list[Mistake]:
    """An empty `publishes:` could mean anything or nothing, and `- #` is a comment. Neither is guessed at."""
    if value is None:
        in_list = isinstance(place[-1], int)
        fix = 'a bare # starts a comment, so write "#"' if in_list else "give it one, or remove the key"
        return [document.mistake(place, f"has no value; {fix}")]
    if (len(place) == 1 and place[0] in TABLE_KEYS) or not isinstance(value, dict | list):
        return []
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return [
        mistake
        for key, item in items
        if not isinstance(item, str)
        for mistake in _blanks(document, item, (*place, key))
    ]


def _explain(document: Document, error: ErrorDetails) -> Mistake | None:
    place = tuple(part for part in error["loc"] if part != "[key]")
    kind, value, context = error["type"], error["input"], error.get("ctx", {})
    if kind == "missing":
        example = _EXAMPLES.get(str(place[0] if place[0] == "never_link" else place[-1]))
        return document.mistake(place, "is missing; add it" + (f", as in {example}" if example else ""))
    if kind == "extra_forbidden":
        known = _keys_at(place[:-1])
        close = difflib.get_close_matches(str(place[-1]), known, n=1)
        fix = f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(known)}"
        return document.mistake(place, f"unknown key; {fix}")
    if kind == "too_long":
        return document.mistake(place, f"name two brokers or data centers, as in {_EXAMPLES['never_link']}")
    if value is None or (kind == "too_short" and value):
        return None  # reported as a blank, or entry by entry
    if kind == "value_error":
        fix = str(context["error"])
    elif "expected" in context:
        fix = f"write {context['expected']}"
    else:
        fix = _EXPECTED.get(kind.partition("_")[0], error["msg"].replace("Input should be", "make it"))
    if (kind == "value_error" and isinstance(value, dict)) or {"security", "token"} & set(place):
        return document.mistake(place, fix)
    return document.mistake(place, f"{quoted(str(value))} will not do; {fix}")


def _keys_at(place: Place) -> list[str]:
    section: type[BaseModel] = Settings
    for previous, part in zip((None, *place), place, strict=False):
        if previous != "brokers" or section is Settings:
            field = section.model_fields.get(str(part))
            section = (field and _section_in(field.annotation)) or section
    return [*section.model_fields, *TABLE_KEYS * (section is Settings)]


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)
