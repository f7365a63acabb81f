"""Writes the dashboards. After a change here: python -m dashboards.build"""

import json
from pathlib import Path
from typing import Any

Json = dict[str, Any]
SOURCE = {"type": "prometheus", "uid": "${datasource}"}
WIDTH = 24


def metric(name: str, more: str = "") -> str:
    return f'bridgewright_{name}{{instance="$instance"{more}}}'


def quantile(part: float, name: str) -> str:
    return f"histogram_quantile({part}, sum by (le) (rate({metric(name + '_bucket')}[5m])))"


def query(expression: str, legend: str = "__auto", *, instant: bool = False, table: bool = False) -> Json:
    instant = instant or table
    shape = {"instant": instant, "range": not instant, "format": "table" if table else "time_series"}
    return {"datasource": SOURCE, "expr": expression, "legendFormat": legend} | shape


def panel(kind: str, title: str, text: str, unit: str, size: tuple[int, int], *queries: Json, **defaults: Any) -> Json:
    latest = {"calcs": ["lastNotNull"], "values": False}
    options = {
        "stat": {"reduceOptions": latest, "colorMode": "value", "graphMode": "none"},
        "bargauge": {"reduceOptions": latest, "orientation": "horizontal", "displayMode": "basic"},
        "timeseries": {"legend": {"showLegend": True, "displayMode": "list", "placement": "bottom", "calcs": []}},
        "state-timeline": {"mergeValues": True, "showValue": "never"},
        "nodeGraph": {},
    }[kind]
    color = {"mode": "palette-classic"} if kind == "timeseries" else {"mode": "fixed", "fixedColor": "blue"}
    return {
        "type": kind,
        "title": title,
        "description": text,
        "datasource": SOURCE,
        "gridPos": {"w": size[0], "h": size[1]},
        "targets": [query | {"refId": "ABCD"[index]} for index, query in enumerate(queries)],
        "fieldConfig": {"defaults": {"unit": unit, "min": 0, "color": color} | defaults, "overrides": []},
        "options": options,
    }


def states(*named: tuple[str, str]) -> Json:
    """A name and a color for the values 0, 1 and so on."""
    options = {str(value): {"text": text, "color": color, "index": value} for value, (text, color) in enumerate(named)}
    return {"mappings": [{"type": "value", "options": options}]}


RED_ABOVE_ZERO = {
    "color": {"mode": "thresholds"},
    "thresholds": {"mode": "absolute", "steps": [{"value": None, "color": "green"}, {"value": 1, "color": "red"}]},
}


def stat(title: str, text: str, unit: str, expression: str, **defaults: Any) -> Json:
    return panel("stat", title, text, unit, (4, 4), query(expression, instant=True), **defaults)


def ranking(title: str, text: str, unit: str, expression: str, label: str) -> Json:
    return panel(
        "bargauge", title, text, unit, (6, 9), query(f"sort_desc({expression})", f"{{{{{label}}}}}", instant=True)
    )


def comparison(title: str, text: str, unit: str, name: str, **defaults: Any) -> Json:
    """This overlay, whose label is `plan`, beside the three simpler ones."""
    bars = query(f"sort({metric('overlay_' + name)})", "{{overlay}}", instant=True)
    return panel("bargauge", title, text, unit, (4, 7), bars, **defaults)


def overlay() -> Json:
    """The panel finds its columns by name, and a label is the one kind of column that a query can name.

    It takes a result with an `id` column as its own. One that is called `nodes` or `edges` it takes even if that is
    empty, and then shows an error where "No data" is due.
    """
    nodes = f'count_values by (broker, datacenter) ("mainstat", round({metric("broker_weighted_degree")}, 0.001))'
    for name, label in (("id", "broker"), ("title", "broker"), ("subtitle", "datacenter")):
        nodes = f'label_join({nodes}, "{name}", "", "{label}")'
    links = f'count_values by (source, target) ("mainstat", round({metric("link_weight")}, 0.001))'
    links = f'label_join({links}, "id", "/", "source", "target")'
    down = f'label_replace({links} and on (source, target) {metric("link_up")} == 0, "color", "red", "", "")'
    edges = f'{down} or on (source, target) label_replace({links}, "color", "gray", "", "")'
    text = "Each broker with its weighted degree, and each link with its round trip, in ms. A red link is down."
    return panel("nodeGraph", "Overlay", text, "ms", (14, 18), query(nodes, table=True), query(edges, table=True))


def busiest(title: str, text: str, unit: str, name: str, legend: str) -> Json:
    rates = query(f"topk(10, rate({metric(name)}[$__rate_interval]))", legend)
    return panel("timeseries", title, f"{text} The ten highest.", unit, (8, 8), rates, noValue="needs the plugin")


def carried(subject: str, name: str, legend: str, how: str) -> list[Json]:
    return [
        busiest(f"Messages by {subject}", f"What arrives {how}.", "suffix: /s", f"{name}_messages_total", legend),
        busiest(f"Bytes by {subject}", "The payloads of those.", "Bps", f"{name}_payload_bytes_total", legend),
        busiest(
            f"Duplicates by {subject}",
            "Dropped on arrival. Route changes and second paths make them.",
            "suffix: /s",
            f"{name}_duplicates_total",
            legend,
        ),
    ]


OVERVIEW = [
    stat("Brokers reached", "Brokers that the daemon is connected to.", "none", f"sum({metric('broker_up')})"),
    stat("Links", "Pairs of brokers that are bridged.", "none", f"count({metric('link_weight')})"),
    stat("Channels", "Groups of overlapping filters, each with a tree of its own.", "none", metric("topics")),
    stat(
        "Weighted degree", "The round trips of a broker's links, on average.", "ms", metric("average_weighted_degree")
    ),
    stat(
        "Share of a full mesh",
        "The overlay's weight over that of a link between every two brokers.",
        "percentunit",
        f"{metric('average_weighted_degree')} / on (instance) "
        + metric("baseline_average_weighted_degree", ', baseline="full_mesh"'),
    ),
    stat(
        "Topics disconnected",
        "Channels that miss a broker now.",
        "none",
        metric("topics_disconnected"),
        **RED_ABOVE_ZERO,
    ),
    comparison("Cross-site copies", "Copies of one message between data centers.", "none", "cross_site_copies"),
    comparison("Mean delay", "Against a direct bridge from publisher to subscriber.", "none", "mean_delay_ratio"),
    comparison("Worst delay", "The most round trip that any path adds.", "ms", "worst_extra_delay"),
    comparison("Busiest broker", "Its share of all traffic between brokers.", "percentunit", "busiest_broker_ratio"),
    comparison(
        "Worst failure", "The deliveries that one failed broker can hold up.", "percentunit", "worst_failure_ratio"
    ),
    comparison("Cost per GB", "Of one GB published.", "none", "cost_per_gb", noValue="needs `prices`"),
    overlay(),
    panel(
        "timeseries",
        "Average weighted degree",
        "What the solver minimises, beside what simpler overlays would cost for the same subscriptions.",
        "ms",
        (10, 9),
        query(metric("average_weighted_degree"), "this overlay"),
        query(metric("baseline_average_weighted_degree", ', baseline="full_mesh"'), "full mesh"),
        query(metric("baseline_average_weighted_degree", ', baseline="tree_per_topic"'), "tree per topic"),
    ),
    panel(
        "timeseries",
        "Weighted degree by data center",
        "The average over each data center's brokers.",
        "ms",
        (10, 9),
        query(f"avg by (datacenter) ({metric('broker_weighted_degree')})", "{{datacenter}}"),
    ),
    panel(
        "timeseries",
        "Topic diameter",
        "The longest path between two members of a channel, as the sum of its links' round trips.",
        "ms",
        (12, 8),
        query(metric("average_topic_weighted_diameter"), "average"),
        query(f"max({metric('topic_weighted_diameter')})", "worst"),
    ),
    panel(
        "timeseries",
        "Topic diameter in hops",
        "The most links between two members of a channel.",
        "suffix: hops",
        (12, 8),
        query(f"avg({metric('topic_hop_diameter')})", "average"),
        query(metric("max_topic_hop_diameter"), "worst"),
    ),
    ranking(
        "Weighted degree by broker", "The 20 heaviest.", "ms", f"topk(20, {metric('broker_weighted_degree')})", "broker"
    ),
    ranking("Links by broker", "The 20 with the most.", "none", f"topk(20, {metric('broker_degree')})", "broker"),
    ranking(
        "Worst topics", "The ten widest channels.", "ms", f"topk(10, {metric('topic_weighted_diameter')})", "topic"
    ),
    ranking(
        "Worst topics in hops", "The ten longest.", "suffix: hops", f"topk(10, {metric('topic_hop_diameter')})", "topic"
    ),
    *carried("link", "link", "{{source}} to {{target}}", "over each link, in each direction"),
    *carried("channel", "topic", "{{topic}}", "over any link, so a message counts once for each hop"),
]


def durations(title: str, text: str, name: str) -> Json:
    return panel(
        "timeseries",
        title,
        text,
        "s",
        (8, 8),
        query(quantile(0.5, name), "median"),
        query(quantile(0.99, name), "99th percentile"),
    )


def table_state(name: str) -> str:
    return "max by (broker) (" + metric("table_state", f', state="{name}"') + ")"


OPERATIONS = [
    stat(
        "State",
        "Whether the brokers are as planned, and every wanted topic can flow. `bridgewright status` says why not.",
        "none",
        metric("converged"),
        **states(("not converged", "yellow"), ("converged", "green")),
    ),
    stat(
        "Changes",
        "See `bridgewright pause`.",
        "none",
        metric("paused"),
        **states(("running", "green"), ("paused", "orange")),
    ),
    stat("Behind the plan for", "Grows while a rollout is stuck.", "s", metric("rollout_pending_seconds")),
    stat(
        "Links down",
        "Including those that are routed around.",
        "none",
        f"sum(1 - {metric('link_up')})",
        **RED_ABOVE_ZERO,
    ),
    stat("Brokers out of reach", "Their routes stay.", "none", f"sum(1 - {metric('broker_up')})", **RED_ABOVE_ZERO),
    stat(
        "Loops",
        "Filters whose bridges formed a loop, in the last five minutes.",
        "none",
        metric("loops"),
        **RED_ABOVE_ZERO,
    ),
    panel(
        "state-timeline",
        "Links",
        "Up when both brokers say that all of a link's connections are. A gap is a link that was not in the plan.",
        "none",
        (12, 11),
        query(metric("link_up"), "{{source}} / {{target}}"),
        **states(("down", "red"), ("up", "green")),
    ),
    panel(
        "state-timeline",
        "Subscription tables",
        "Routes are removed only for a verified table.",
        "none",
        (12, 11),
        query(f"2 * {table_state('verified')} + {table_state('uncertain')}", "{{broker}}"),
        **states(("incomplete", "red"), ("uncertain", "yellow"), ("verified", "green")),
    ),
    panel(
        "timeseries",
        "Dropped messages",
        "By each broker's own count, for bridges and clients alike. A full queue drops the newest.",
        "suffix: /s",
        (12, 8),
        query(f"rate({metric('broker_dropped_messages_total')}[$__rate_interval])", "{{broker}}"),
    ),
    panel(
        "timeseries",
        "Rollouts",
        "Changes to the bridges, and steps that failed.",
        "opm",
        (12, 8),
        query(f"60 * rate({metric('rollouts_total')}[$__rate_interval])", "{{result}}"),
        query(f"60 * sum(rate({metric('apply_failures_total')}[$__rate_interval]))", "failed steps"),
    ),
    durations(
        "Time to converge", "From a new plan until its connections are confirmed.", "convergence_duration_seconds"
    ),
    durations(
        "Subscription to route",
        "From seeing a subscription until its route is confirmed.",
        "subscription_to_route_seconds",
    ),
    durations("Solve time", "To make a plan.", "solve_duration_seconds"),
    panel(
        "stat",
        "Routed by",
        "`bridgewright doctor` says why a plugin that is loaded does not route.",
        "none",
        (4, 8),
        query(metric("routed"), instant=True),
        **states(("plain bridges", "blue"), ("the plugin", "green")),
    ),
    panel(
        "timeseries",
        "The plugin's messages",
        "Dropped ones are duplicates. Unknown ones may have been delivered twice. Requests got a route for the answer.",
        "suffix: /s",
        (10, 8),
        query(f"sum by (outcome) (rate({metric('plugin_messages_total')}[$__rate_interval]))", "{{outcome}}"),
        query(f"sum(rate({metric('plugin_requests_total')}[$__rate_interval]))", "requests"),
    ),
    panel(
        "timeseries",
        "Clients that moved",
        "The old connection is taken over, and sends no will. It is spared if two clients seem to share an id.",
        "opm",
        (10, 8),
        query(f"60 * sum by (outcome) (rate({metric('plugin_takeovers_total')}[$__rate_interval]))", "{{outcome}}"),
    ),
]


def dashboard(name: str, panels: list[Json]) -> Json:
    """Each panel goes to the highest place at which it fits, and then to the leftmost."""
    tops, placed = [0] * WIDTH, []
    for number, panel in enumerate(panels, 1):
        width, height = panel["gridPos"]["w"], panel["gridPos"]["h"]
        y, x = min((max(tops[x : x + width]), x) for x in range(WIDTH - width + 1))
        tops[x : x + width] = [y + height] * width
        placed.append(panel | {"id": number, "gridPos": panel["gridPos"] | {"x": x, "y": y}})
    instances = "label_values(bridgewright_converged, instance)"
    variables = [
        {"type": "datasource", "name": "datasource", "label": "Data source", "query": "prometheus"},
        {
            "type": "query",
            "name": "instance",
            "label": "Daemon",
            "datasource": SOURCE,
            "query": instances,
            "refresh": 2,
        },
    ]
    link = {"title": "Bridgewright", "type": "dashboards", "tags": ["bridgewright"], "icon": "", "tooltip": ""}
    return {
        "uid": f"bridgewright-{name}",
        "title": f"Bridgewright {name}",
        "tags": ["bridgewright"],
        "schemaVersion": 39,
        "refresh": "5s",
        "time": {"from": "now-30m", "to": "now"},
        "templating": {"list": variables},
        "annotations": {"list": []},
        "links": [link | {"asDropdown": False, "targetBlank": False, "includeVars": True, "keepTime": True}],
        "panels": placed,
    }


def files() -> dict[Path, str]:
    boards = {"overview": OVERVIEW, "operations": OPERATIONS}
    here = Path(__file__).parent
    return {
        here / f"{name}.json": json.dumps(dashboard(name, panels), indent=2) + "\n" for name, panels in boards.items()
    }


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
