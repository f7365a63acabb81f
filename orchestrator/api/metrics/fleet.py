"""The metrics of how the daemon, the brokers and the links are doing."""

from collections import Counter
from collections.abc import Callable, Iterator

from prometheus_client import Metric

from bridges.plugin.status import Counts
from orchestrator.api.metrics.families import Rows, counters, gauge, gauges, topic_label
from orchestrator.control.state.reasons import Kind
from orchestrator.observe.broker.table import TableState
from orchestrator.status.fleet_status import FleetStatus
from orchestrator.status.links import disconnected_channels
from orchestrator.status.plugin.notices import shared_ids
from orchestrator.status.plugin.routes import is_routing

_BROKER, _LINK = "broker datacenter", "source target"
_NO_COUNTS = Counts()
_TABLE_STATES = tuple(TableState)


def of_fleet(status: FleetStatus) -> Iterator[Metric]:
    for part in _daemon, _plugins, _carried, _brokers, _links:
        yield from part(status)


def _by_broker(status: FleetStatus, value: Callable[[str], float]) -> Rows:
    return (((name, broker.datacenter), value(name)) for name, broker in status.fleet.brokers.items())


def _daemon(status: FleetStatus) -> Iterator[Metric]:
    situation, verdict = status.situation, status.verdict
    text = "1 if the brokers are seen to be as planned, and every wanted topic can flow."
    yield gauge("converged", text, verdict.is_converged)
    text = "For how long the brokers have differed from the plan."
    yield gauge("rollout_pending_seconds", text, situation.now - (status.behind_since or situation.now))
    text = "1 while the fleet file has mistakes that the daemon has met on rereading it, so an earlier one is in force."
    yield gauge("fleet_file_refused", text, status.refused_fleet is not None)
    yield gauge("paused", "1 while changes are paused.", situation.observed.paused)
    yield gauge("standby", "1 while this daemon leaves the fleet to another.", bool(verdict.of(Kind.STANDBY)))
    yield gauge("throttled", "1 while limits.changes_per_minute holds changes back.", status.is_throttled)
    text = "Filters whose bridges were proven to form a loop, and were cut, in the last five minutes."
    yield gauge("loops", text, len(status.standing.loops))
    notices = *status.broker_notices, *status.plan_notices, *shared_ids(status.carried.spared_at, situation.now)
    yield gauges("warnings", "The plan's warnings, by kind.", "code", Counter((n.code,) for n in notices).items())


def _brokers(status: FleetStatus) -> Iterator[Metric]:
    observed, reports = status.situation.observed, status.brokers

    def each(name: str, text: str, value: Callable[[str], float]) -> Metric:
        return gauges(f"broker_{name}", text, _BROKER, _by_broker(status, value))

    yield each("up", "1 if the daemon is connected to the broker.", lambda name: observed.brokers[name].connected)
    text = "1 from a broker's failure until it has been steady."
    yield each("routed_around", text, lambda name: name in observed.outages.routed_around)
    yield each("drained", "1 from `drain` until `undrain`.", lambda name: name in observed.marks.drained)
    text = "1 if the broker was last seen to log and count what discovery needs."
    yield each("discovery_configured", text, lambda name: not reports[name].discovery_remedy)
    text = "Distinct filters learned from the broker's clients, lingering ones included."
    yield each("filters", text, lambda name: reports[name].filters)
    text = "Messages that the broker or its relays have dropped, for any client or bridge, since the daemon started."
    yield counters("broker_dropped_messages", text, _BROKER, _by_broker(status, lambda name: reports[name].dropped))
    text = "1 for the state of the broker's subscription table: verified, uncertain or incomplete."
    states = (
        ((name, broker.datacenter, state), observed.brokers[name].table is state)
        for name, broker in status.fleet.brokers.items()
        for state in _TABLE_STATES
    )
    yield gauges("table_state", text, f"{_BROKER} state", states)


def _plugins(status: FleetStatus) -> Iterator[Metric]:
    def is_stamping(name: str) -> bool:
        table = status.situation.observed.brokers[name].plugin
        return bool(table and table.is_stamping)

    counts = {
        (name, broker.datacenter): status.carried.counts.get(name, _NO_COUNTS)
        for name, broker in status.fleet.brokers.items()
    }
    yield gauge("routed", "1 if the plugin routes the fleet, and 0 if plain bridges do.", is_routing(status.situation))
    text = "1 if the broker's plugin stamps messages, and 0 if it does not or the broker has none."
    yield gauges("plugin_stamping", text, _BROKER, _by_broker(status, is_stamping))
    for name, text, outcomes in (
        (
            "plugin_messages",
            "What the plugin has stamped, dropped as a duplicate, delivered as unknown to it, refused to believe, "
            "or not stored as a retained value that a newer one has superseded.",
            ("stamped", "dropped", "unknown", "refused", "superseded"),
        ),
        (
            "plugin_takeovers",
            "Connections whose client has connected to another broker: taken_over if their will was withheld, and "
            "spared if two clients seem to share an id.",
            ("taken_over", "spared"),
        ),
    ):
        rows = (((*labels, outcome), getattr(own, outcome)) for labels, own in counts.items() for outcome in outcomes)
        yield counters(name, text, f"{_BROKER} outcome", rows)
    text = "MQTT 5 requests that came over a link, and were given a route for their answer."
    yield counters("plugin_requests", text, _BROKER, ((labels, own.requests) for labels, own in counts.items()))


def _carried(status: FleetStatus) -> Iterator[Metric]:
    busiest = status.carried.busiest_channels(status.fleet.max_topic_labels, status.situation.now)
    channels = {(topic_label(name),): total for name, total in busiest}
    for subject, labels, totals, where in (
        ("link", _LINK, status.carried.hops.items(), "at the target from the source"),
        ("topic", "topic", channels.items(), "over any link, for each of the max_topic_labels busiest channels"),
    ):
        for field, text in (
            ("messages", f"With the plugin: messages that have arrived {where}."),
            ("payload_bytes", f"The payloads of {subject}_messages_total."),
            ("duplicates", f"Those of {subject}_messages_total that were dropped as a duplicate."),
        ):
            rows = ((values, getattr(total.tally, field)) for values, total in totals)
            yield counters(f"{subject}_{field}", text, labels, rows)


def _links(status: FleetStatus) -> Iterator[Metric]:
    text = "For how much longer a broker or link that is down is waited for."
    waits = (([outage.name], outage.seconds_left) for outage in status.outages if outage.seconds_left is not None)
    yield gauges("outage_wait_seconds", text, "outage", waits)
    text = "For a link in an outage, or staged as its detour: an upper bound on how full its fullest queue is."
    yield gauges("link_queue_fill_ratio", text, _LINK, status.queue_fill.items())
    if status.plan:
        text = (
            "1 if both brokers say that every connection of the link is up; 0 also while it is silent or routed around."
        )
        yield gauges("link_up", text, _LINK, status.links.items())
        text = "Channels that do not reach all of their brokers now: a link of theirs is down, or is held back."
        yield gauge("topics_disconnected", text, len(disconnected_channels(status.plan, status.situation.observed)))
