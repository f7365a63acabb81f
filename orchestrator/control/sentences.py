"""The one sentence that is logged for a change: what was done, and why."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from bridges.connection import Connection
from bridges.topics.filters import split_shared
from bridges.topics.trie import FilterTrie
from orchestrator.control.state.attempts import Failure
from orchestrator.planning.view import View
from orchestrator.words import count, links_of, listing, quoted

_MOST_SIFTED = 1_000  # for those outside the share list; more would hold up the event loop


@dataclass
class Outcome:
    started: list[Connection] = field(default_factory=list)  # and seen to work
    stopped: list[Connection] = field(default_factory=list)
    rerouted: set[str] = field(default_factory=set)  # the brokers whose plugin was given a new route
    failures: list[Failure] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.started or self.stopped or self.rerouted or self.failures)


def causes(before: View | None, after: View, shared: Iterable[str]) -> Iterator[str]:
    if before is None:
        yield "the daemon started"
        return
    for names, news in (
        (before.never_seen - after.never_seen, "joined"),
        (after.failed - before.failed, "is down"),
        (before.failed - after.failed, "is steady again"),
        (map("/".join, after.cut - before.cut), "is cut"),
        (map("/".join, before.cut - after.cut), "works again"),
        (before.suspects.brokers - after.suspects.brokers - after.failed, "is back"),
        (after.drained - before.drained, "is drained"),
        (before.drained - after.drained, "is no longer drained"),
        (after.never_seen - before.never_seen, "is forgotten"),
        (before.partitioned - after.partitioned, "is within reach again"),
    ):
        yield from (f"{name} {news}" for name in sorted(names))
    if before.routed != after.routed:
        yield "every broker has the plugin" if after.routed else "the plugin can no longer route"
    if before.round_trips != after.round_trips:
        yield "the measured round trips changed"
    if before.unmanaged != after.unmanaged:
        yield "the hand-written bridges changed"
    if after.tidying and after.tidying.renew:
        yield "connections that a crash had impaired were due for renewal"
    elif after.tidying and after.tidying.compact:
        yield "it was time to tidy"
    yield from _interests(before, after, FilterTrie(shared))


def _interests(before: View, after: View, shared: FilterTrie) -> Iterator[str]:
    for name, filters in sorted(after.learned.items()):
        earlier = before.learned.get(name, frozenset())
        if filters is not earlier:
            for verb, changed in (("now wants", filters - earlier), ("no longer wants", earlier - filters)):
                if len(changed) <= _MOST_SIFTED:
                    changed = frozenset(
                        topic_filter for topic_filter in changed if shared.overlaps([split_shared(topic_filter)[1]])
                    )
                if changed:
                    what = quoted(min(changed)) if len(changed) == 1 else count(len(changed), "filter")
                    yield f"{name} {verb} {what}"
    for name, version in sorted(after.versions.items()):
        if before.versions.get(name, version) != version:
            yield f"{name} now runs Mosquitto {version}"


def clause(failure: Failure) -> str:
    return f"on {failure.key.broker}, {failure.text}"


def sentence(outcome: Outcome, seconds: float, reasons: Sequence[str]) -> str:
    deeds = [
        f"{verb} {count(len(done), 'connection')} ({links_of(done, 2)})"
        for verb, done in (("started", outcome.started), ("stopped", outcome.stopped))
        if done
    ]
    deeds += [f"added routes on {listing(sorted(outcome.rerouted))}"] if outcome.rerouted else []
    because = listing(dict.fromkeys(reasons)) or "the brokers were not as planned"
    failures = dict.fromkeys(map(clause, outcome.failures))
    if not deeds:
        return f"A change that was due because {because} failed: {listing(failures, 2)}."
    text = f"{listing(deeds)} in {seconds:.2f} s, because {because}"
    return text[0].upper() + text[1:] + (f"; but {listing(failures, 2)}." if failures else ".")
