import asyncio
import json
import re
import shutil
import subprocess

import pytest
import yaml

from dashboards.build import files
from tests.support.containers import TOP
from tests.support.manual import assert_generated
from tests.support.needs import lacking
from tests.support.plugin import add_with_plugin
from tests.support.rig import LINES, http_get


def program(name):
    return shutil.which(name) or lacking(f"{name} is not on PATH; it comes with Debian's prometheus package")


def promtool(*arguments, **options):
    result = subprocess.run(
        [program("promtool"), *arguments], cwd=TOP / "deploy", capture_output=True, text=True, **options
    )
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize(
    "arguments", ["check config prometheus.yml", "check rules alerts.yml", "test rules alerts.test.yml"]
)
def test_promtool_passes(arguments):
    promtool(*arguments.split())


def test_each_alert_has_a_case_that_fires_and_one_that_does_not():
    rules = yaml.safe_load((TOP / "deploy/alerts.yml").read_text())["groups"][0]["rules"]
    cases = [
        case
        for test in yaml.safe_load((TOP / "deploy/alerts.test.yml").read_text())["tests"]
        for case in test["alert_rule_test"]
    ]
    assert {(case["alertname"], bool(case["exp_alerts"])) for case in cases} == {
        (rule["alert"], fires) for rule in rules for fires in (True, False)
    }


def test_the_dashboards_are_up_to_date_and_each_panel_has_a_unit_and_a_description():
    for path, text in files().items():
        assert path.read_text() == text, "run: python -m dashboards.build"
        assert all(
            panel["description"] and panel["fieldConfig"]["defaults"]["unit"] for panel in json.loads(text)["panels"]
        )


def test_the_lab_pins_its_images_and_publishes_on_loopback_only():
    services = yaml.safe_load((TOP / "compose/docker-compose.yml").read_text())["services"]
    pulled = [service["image"] for service in services.values() if "build" not in service]
    assert all(re.search(r":v?\d+\.\d+\.\d+[\w-]*}$", image) for image in pulled)
    assert all(port.startswith("127.0.0.1:") for service in services.values() for port in service.get("ports", ()))


def reference(families):
    rows = []
    for family in sorted(families, key=lambda family: family.name):
        labels = dict.fromkeys(key for sample in family.samples for key in sample.labels if key != "le")
        name = family.name + "_total" * (family.type == "counter")
        rows.append(f"| `{name}` | {family.type} | {', '.join(labels)} | {family.documentation} |\n")
    return "| Metric | Type | Labels | Meaning |\n|---|---|---|---|\n" + "".join(rows)


async def test_the_metrics_pass_promtool_match_their_reference_and_include_all_that_is_asked_for(rig):
    await add_with_plugin(rig, "a b", subscribes=["x"])  # for the series of its traffic
    families, scrapes = {}, []

    async def scrape_with(name, condition):
        await rig.await_metric(name, condition)
        for each in daemon.report.registry.collect():
            if each.samples or each.name not in families:
                families[each.name] = each
        scrapes.append((await rig.get("/metrics"))[1])

    async with rig.running(prices={"a": {"b": 0.02}}) as daemon:
        await rig.converge()
        await scrape_with("overlay_cost_per_gb", lambda costs: costs.get("plan") == 0.02)
        del rig.settings["prices"]  # with prices, weights are not delays
        await rig.reconfigure()
        await rig.await_metric("overlay_mean_delay_ratio", {"": 1}, overlay="plan")
        await rig.await_metric("broker_dropped_messages_total", {"a": 0, "b": 0})
        # Some metrics have series only while every broker is up, and others only during an outage.
        await scrape_with("average_weighted_degree_lower_bound", bool)
        await rig.reconfigure(failover={"broker_after": 300})
        await rig.brokers["b"].stop()
        await scrape_with("outage_wait_seconds", lambda waits: 0 < waits.get("b", 0) <= 300)
    assert_generated("metrics.md", reference(families.values()))
    users = [*files().values(), (TOP / "deploy/alerts.yml").read_text()]
    assert {name for user in users for name in re.findall(r"bridgewright_\w+", user)} <= set(
        re.findall(r"^\w+", "".join(scrapes), re.MULTILINE)
    )
    for text in scrapes:
        # promtool dislikes the abbreviation in this one name, which has been released and so has to stay.
        promtool("check", "metrics", input=text.replace("_cost_per_gb", "_cost"))


@pytest.mark.either_version
async def test_a_queue_that_overflows_raises_a_metric_and_fires_an_alert(rig, version, tmp_path):
    await rig.add("a b", version, subscribes=["x"], lines=[line.replace("100000", "50") for line in LINES])
    address = rig.sandbox.free_address()
    config = yaml.safe_load((TOP / "deploy/prometheus.yml").read_text())
    config |= {
        "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
        "rule_files": [str(TOP / "deploy/alerts.yml")],
    }
    config["scrape_configs"][0]["static_configs"] = [{"targets": [str(rig.sandbox.listen)]}]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    rig.spawn(
        program("prometheus"),
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        f"--web.listen-address={address}",
        cwd=tmp_path,
    )

    async def until_it_has(path, text):
        for _ in range(600):
            if text in (await http_get(address, path))[1]:
                return
            await asyncio.sleep(0.1)
        pytest.fail(f"Prometheus never showed {text}")

    rig.entries["a"]["subscribes"] = []
    async with rig.running(delivery={"relay_queue": 50}):
        await rig.converge()
        await until_it_has("/api/v1/query?query=bridgewright_broker_dropped_messages_total", '"broker":"a"')
        await rig.brokers["b"].stop()
        for _ in range(30):
            await rig.publish("a", "x")
        await until_it_has("/api/v1/alerts", "BridgewrightQueueFilling")
        assert not any((await rig.metric("broker_dropped_messages_total")).values())
        for _ in range(200):
            await rig.publish("a", "x")
        await rig.await_metric("broker_dropped_messages_total", lambda dropped: sum(dropped.values()) >= 100)
        await until_it_has("/api/v1/alerts", "BridgewrightMessagesDropped")


def test_no_query_has_a_name_by_which_the_node_graph_would_take_an_empty_result():
    targets = [
        target for text in files().values() for panel in json.loads(text)["panels"] for target in panel["targets"]
    ]
    assert {target["refId"] for target in targets} <= set("ABCD")
