"""Mistakes that lie between two entries of a fleet file.

These read the raw document and pass over what is malformed, so that they are reported along with it.
"""

import contextlib
import os
from collections.abc import Hashable, Iterator
from itertools import combinations
from typing import Any

from pydantic import ValidationError

from bridges.address import Address
from bridges.topics.filters import intersect, widen
from bridges.topics.trie import merge_overlapping
from orchestrator.fleet.document import Document, Place
from orchestrator.fleet.model import Share
from orchestrator.fleet.text import Mistake
from orchestrator.fleet.values import MQTT_PORT
from orchestrator.words import listing, quoted

_LOOPBACK = {"localhost": "127.0.0.1", "::1": "127.0.0.1"}


def _brokers(document: Document) -> dict[str, dict[str, Any]]:
    brokers = document.data.get("brokers")
    entries = brokers.items() if isinstance(brokers, dict) else ()
    return {name: entry for name, entry in entries if isinstance(entry, dict)}


def datacenters(document: Document) -> dict[str, str]:
    return {
        name: entry["datacenter"].strip()
        for name, entry in _brokers(document).items()
        if isinstance(entry.get("datacenter"), str) and entry["datacenter"].strip()
    }


def double_entries(document: Document) -> Iterator[Mistake]:
    first: dict[Hashable, str] = {}
    for name, entry in _brokers(document).items():
        for place, text, identity in _identities(document, entry):
            if (other := first.setdefault((place, identity), name)) != name:
                fix = f"list each broker once, with its own {place[-1]}"
                yield document.mistake(("brokers", name, *place), f"{quoted(text)} is also that of {other}; {fix}")


def _identities(document: Document, entry: dict[str, Any]) -> Iterator[tuple[Place, str, Hashable]]:
    apply = entry["apply"] if isinstance(entry.get("apply"), dict) else {}
    if isinstance(text := apply.get("container") or apply.get("service"), str):
        yield ("apply", "container" if apply.get("container") else "service"), text, (str(apply.get("project")), text)
    # Behind NAT, two brokers with agents may well have one private address.
    if isinstance(text := entry.get("address"), str) and apply.get("driver") != "agent":
        with contextlib.suppress(ValueError):
            host, port = Address.parse(text, MQTT_PORT)
            yield ("address",), text, (_LOOPBACK.get(host, host), port)
    for key, text in _paths(entry):
        if key in ("include_dir", "pid_file"):
            yield ("apply", key), text, os.path.realpath(document.path.parent / text)


def _paths(entry: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Those on this host."""
    apply = entry.get("apply")
    settings = apply.items() if isinstance(apply, dict) and apply.get("driver", "local") == "local" else ()
    return ((key, text) for key, text in settings if isinstance(text, str) and text.isprintable())


def unappliable(document: Document) -> Iterator[Mistake]:
    """What only the daemon needs."""
    for name, entry in _brokers(document).items():
        if entry.get("apply") is None:
            example = "apply: {driver: local, include_dir: /etc/mosquitto/conf.d, pid_file: /run/mosquitto.pid}"
            yield document.mistake(("brokers", name), f"the daemon needs `apply` for each broker, as in {example}")
        for key, text in _paths(entry):
            path = document.path.parent / text
            # Whether it must be writable depends on the broker's version, so its driver checks that.
            if key == "include_dir" and entry["apply"].get("mode") != "relay" and not os.path.isdir(path):  # noqa: PTH112 (never raises)
                problem = "is not a directory that this user can reach; create it, or grant access"
            elif key == "mosquitto" and not os.access(path, os.X_OK):
                problem = "is not an executable; give the path of mosquitto"
            else:
                continue
            yield document.mistake(("brokers", name, "apply", key), f"{quoted(text)} {problem}")


def unknown_names(document: Document) -> Iterator[Mistake]:
    known, pairs = {*_brokers(document), *datacenters(document).values()}, document.data.get("never_link")
    for index, pair in enumerate(pairs if isinstance(pairs, list) else ()):
        for name in pair if isinstance(pair, list) else ():
            if isinstance(name, str) and name not in known:
                text = (
                    f"{quoted(name)} is neither a broker nor a data center; the fleet has {listing(sorted(known), 10)}"
                )
                yield document.mistake(("never_link", index), text)


def share_conflicts(document: Document) -> Iterator[Mistake]:
    """Entries that no set of plain bridges could honour, for a bridge cannot say "except"."""
    raw = document.data.get("share")
    entries: dict[int, Share] = {}
    for index, entry in enumerate(raw if isinstance(raw, list) else ()):
        with contextlib.suppress(ValidationError):
            entries[index] = Share.model_validate(entry)
    known = set(datacenters(document).values())
    for index, entry in entries.items():
        if entry.datacenters and not entry.datacenters & known:
            named = listing(map(quoted, sorted(entry.datacenters)))
            text = f"no broker is in {named}; the fleet has {listing(sorted(known), 10)}"
            yield document.mistake(("share", index, "datacenters"), text)
    yield from _crossing_residencies(document, entries)


def _crossing_residencies(document: Document, entries: dict[int, Share]) -> Iterator[Mistake]:
    """Two entries with datacenters may cross only if nothing that shares a tree with them may go elsewhere."""
    restricted = {index: entry for index, entry in entries.items() if entry.datacenters}
    hull_of = {
        topic_filter: hull
        for hull, group in merge_overlapping(entry.filter for entry in entries.values()).items()
        for topic_filter in group
    }
    for (_, one), (index, other) in combinations(restricted.items(), 2):
        if intersect(one.filter, other.filter) in (None, one.filter, other.filter):
            continue
        both = f"{quoted(other.filter)} crosses {quoted(one.filter)}"
        around = (entry for entry in entries.values() if hull_of[entry.filter] == hull_of[one.filter])
        if one.datacenters != other.datacenters:
            text = f"{both}, and their datacenters differ; give both the same, or make the two disjoint"
            yield document.mistake(("share", index), text)
        elif wider := next((entry for entry in around if not _stays_within(entry, one)), None):
            text = (
                f"{both}, and no bridge could keep just those two from where {quoted(wider.filter)} may go; "
                f"write {quoted(widen(one.filter, other.filter))} in their place, or make the two disjoint"
            )
            yield document.mistake(("share", index), text)


def _stays_within(entry: Share, other: Share) -> bool:
    return bool(entry.datacenters and other.datacenters and entry.datacenters <= other.datacenters)
