"""The status page, as headless Chromium shows it."""

import asyncio
import html
import re
import shutil
import subprocess
import urllib.parse

import pytest

from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View
from orchestrator.views.comparison import verdict
from orchestrator.views.page import page
from orchestrator.views.summary import picture
from tests.support.fleets import fleet_of
from tests.support.needs import lacking
from tests.support.plugin import add_with_plugin
from tests.support.rig import eventually

MARKUP = "</script><img src=x onerror=document.title='run'><!--"


@pytest.fixture
def render(tmp_path):
    """The body as the script left it."""
    if not (chromium := shutil.which("chromium")):
        lacking("Chromium is not here, so the status page is left out")

    def body(url):
        alone = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        flags = ["--headless", "--no-sandbox", *alone, f"--user-data-dir={tmp_path}/profile", "--dump-dom"]
        text = subprocess.run([chromium, *flags, url], capture_output=True, text=True, timeout=120).stdout
        assert "<title>Bridgewright</title>" in text
        return text.partition("<body>")[2].partition('<script id="data"')[0]

    return body


def drawn(body, kind):
    return [set(each.split()) for each in re.findall(f'class="({kind}\\b[^"]*)"', body)]


def test_two_hundred_brokers_are_drawn_and_a_chosen_topic_is_lit(render, tmp_path):
    brokers = {
        f"b{n}": {"datacenter": f"dc{n // 20}", "subscribes": [f"t/{n % 7}", *[MARKUP] * (n < 3)]} for n in range(200)
    }
    fleet = fleet_of({name: entry | {"publishes": entry["subscribes"]} for name, entry in brokers.items()})
    plan = make_plan(fleet, View())
    (tmp_path / "plan.html").write_text(text := page(picture(fleet, plan)))
    assert not re.findall(r'(?:src|href)="(?!data:)', text)

    body = render(f"file://{tmp_path}/plan.html#{urllib.parse.urlencode({'topic': MARKUP})}")
    assert (len(drawn(body, "broker")), len(drawn(body, "place"))) == (200, 10)
    assert len(drawn(body, "link")) == len(plan.links)
    assert sum("member" in each for each in drawn(body, "broker")) == 3
    assert sum("lit" in each for each in drawn(body, "link")) == 2
    assert f">{html.escape(MARKUP, quote=False)}</button>" in body
    assert all(name in body for name in (">b199</text>", "Full mesh", "Best single hub", "Tree per topic"))
    assert f"<td>{plan.comparison.traffic['single_hub'].cross_site_copies:.2f}</td>" in body
    assert f">{verdict(plan)}</p>" in body


async def test_the_daemon_serves_it_with_the_states_of_brokers_and_links(render, rig):
    await rig.add("a b c", subscribes=["x"])
    async with rig.running(failover={"wait": 1}) as daemon:
        await rig.converge()
        await rig.brokers["c"].stop()
        await eventually(lambda: rig.outages.routed_around and daemon.verdict.is_settled)
        body = await asyncio.to_thread(render, f"http://{rig.sandbox.listen}/")
    assert ["down" in each for each in drawn(body, "broker")] == [False, False, True]
    assert sorted("down" in each for each in drawn(body, "link")) == [False, True]
    assert "<li>c cannot be reached" in body
    assert '<section id="carried" hidden' in body


async def test_it_shows_the_traffic_of_a_routed_fleet_with_filters_as_text(render, rig):
    topic = "</script><img>"
    await add_with_plugin(rig, "a b", subscribes=[topic])
    async with rig.running():
        await rig.converge()
        sizes = [len((await rig.publish("a", topic))[1]) for _ in range(3)]
        await rig.await_metric("topic_messages_total", {topic: 3})
        body = await asyncio.to_thread(render, f"http://{rig.sandbox.listen}/")
    for name in ("a → b", html.escape(topic)):
        assert re.search(f"<td>{name}</td><td>[0-9.]+</td><td>3</td><td>{sum(sizes)} B</td><td>0</td>", body)
    assert ("routed by the plugin" in body, '<section id="carried">' in body, "<img" in body) == (True, True, False)
