"""What docs/commands.md declares stable, against a record of the release. Additions pass, and removals fail.

With BRIDGEWRIGHT_RECORD_SURFACE=1 these tests run the released commit instead, and write the record from it.
Names that came later are pinned by hand, in sections that start with `added`.
"""

import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import urllib.request
from pathlib import Path

import numpy as np
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from bridges.mqtt.client import connect
from tests.support.commands import COMMAND, bridgewright
from tests.support.containers import TOP
from tests.support.outside import await_route, await_status, command, has_converged, star, stop, succeed
from tests.support.plugin import add_with_plugin
from tests.support.release import RELEASE, running_from, unpack_release
from tests.support.rig import eventually

RECORD, FORMAT_1 = Path(__file__).with_name("surface.yaml"), Path(__file__).with_name("format-1")
RECORDING = bool(os.environ.get("BRIDGEWRIGHT_RECORD_SURFACE"))
KEYED_BY_DATA = {"brokers", "rollout.connections"}  # their keys are brokers' names, or phases


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return running_from(unpack_release(tmp_path_factory.mktemp("surface")) if RECORDING else TOP)


def assert_kept(section, found):
    record = yaml.safe_load(RECORD.read_text())
    if RECORDING:
        header = (
            f"# The surface of {RELEASE}, written by test_surface.py. Edit only the `added` sections, and only add.\n"
        )
        RECORD.write_text(header + yaml.safe_dump(record | {section: sorted(set(found))}, width=200))
    else:
        assert (kept := {*record.get(section, ()), *record.get(f"added {section}", ())})
        assert not (gone := sorted(kept.difference(found))), f"{section} has lost {gone}"


def key_paths(value, path=""):
    if isinstance(value, list):
        for each in value:
            yield from key_paths(each, f"{path}[]")
    elif isinstance(value, dict):
        for key, each in value.items():
            if path in KEYED_BY_DATA:
                yield from key_paths(each, f"{path}.*")
            else:
                yield (below := f"{path}.{key}".lstrip("."))
                yield from key_paths(each, below)


def assert_keys_kept(name, *outputs):
    assert all(outputs), f"{name} has printed nothing"
    assert_kept(f"JSON of {name}", [path for output in outputs for path in key_paths(json.loads(output))])


def python(program, script, *arguments):
    return subprocess.check_output([sys.executable, "-c", script, *map(str, arguments)], text=True, **program)


def test_commands_options_and_environment_variables(program):
    def options_in(text):
        for option, value, description in re.findall(r"^  (--[\w-]+)( \S+)?(.*(?:\n {3,}.*)*)", text, re.MULTILINE):
            yield f"{option} VALUE" if value else option
            if variable := re.search(r"env\s+var:\s+(\w+)", description):
                yield f"{option} from ${variable[1]}"

    overview = bridgewright("--help", **program).stdout
    found = list(options_in(overview))
    for name in re.findall(r"^  (\w+)", overview.partition("\nCommands:\n")[2], re.MULTILINE):
        found += [name, *(f"{name} {each}" for each in options_in(bridgewright(name, "--help", **program).stdout))]
    assert_kept("commands", found)


def test_the_fleet_file_comes_from_the_environment_or_else_the_working_directory(program, tmp_path):
    shutil.copy(FORMAT_1 / "fleet.yaml", tmp_path)
    environment = {name: value for name, value in program["env"].items() if name != "BRIDGEWRIGHT_FLEET"}
    assert "For fra-1" in bridgewright("acl", cwd=tmp_path, env=environment).stdout
    (tmp_path / "other.yaml").write_text("brokers: {other: {datacenter: d, address: other.example}}")
    assert (
        "For other" in bridgewright("acl", cwd=tmp_path, env=environment | {"BRIDGEWRIGHT_FLEET": "other.yaml"}).stdout
    )


SOLVER_NAMES = """
import inspect
from orchestrator import solver

def describe(name, thing):
    print(name)
    if inspect.isroutine(thing) or inspect.isclass(thing) and not issubclass(thing, Exception):
        for place, each in enumerate(inspect.signature(thing).parameters.values()):
            where = "keyword" if each.kind is each.KEYWORD_ONLY else f"argument {place + 1}"
            print(f"{name}, {where}: {each.replace(annotation=each.empty)}")

for name in solver.__all__:
    thing = getattr(solver, name)
    if isinstance(thing, (tuple, dict)):
        print(name, *(f"{name} has {each}" for each in thing), sep="\\n")
    elif getattr(thing, "__module__", "").startswith("orchestrator"):
        describe(name, thing)
        for member in vars(thing) if inspect.isclass(thing) else ():
            if not member.startswith("_"):
                describe(f"{name}.{member}", getattr(thing, member))
    else:
        print(name)
"""


def test_the_solvers_names_and_signatures(program):
    found = python(program, SOLVER_NAMES).splitlines()
    assert_kept("orchestrator.solver", found)
    # A new parameter is an addition only if it has a default.
    released = set(yaml.safe_load(RECORD.read_text())["orchestrator.solver"])
    added = [line for line in found if line not in released and line.partition(",")[0] in released]
    assert not [line for line in added if "=" not in line and "*" not in line]


def schema_keys(node, definitions, path=""):
    if "$ref" in node:
        node = definitions[node["$ref"].rpartition("/")[2]]
    for key, child in node.get("properties", {}).items():
        yield (below := f"{path}.{key}".lstrip("."))
        yield from schema_keys(child, definitions, below)
    for child in node.get("anyOf", ()):
        yield from schema_keys(child, definitions, path)
    for key, suffix in (("items", "[]"), ("additionalProperties", ".*")):
        if isinstance(node.get(key), dict):
            yield from schema_keys(node[key], definitions, path + suffix)


def test_fleet_file_keys(program):
    schema = json.loads(bridgewright("schema", **program).stdout)
    assert_kept("fleet file keys", schema_keys(schema, schema["$defs"]))


def test_a_fleet_file_with_every_released_key_opens(program, tmp_path):
    text, used = (FORMAT_1 / "fleet.yaml").read_text(), set()
    # A file may have only one of `latency` and `prices`, and a secret only one source.
    for variant in (text, text.replace("latency:", "prices:").replace("{file: mqtt.password}", "{env: PASSWORD}")):
        used.update(key_paths(yaml.safe_load(variant)))
        (tmp_path / "fleet.yaml").write_text(variant)
        result = bridgewright("plan", tmp_path / "fleet.yaml", "--offline", "--format=json", **program)
        assert result.returncode == 0, result.stderr
        plan = json.loads(result.stdout)
        crossings = {"/".join(name[:3] for name in link["brokers"]) for link in plan["links"]}
        assert crossings - {"iad/iad", "sin/sin"} == {"fra/iad", "iad/sin"}  # as `never_link` demands
    assert set(yaml.safe_load(RECORD.read_text())["fleet file keys"]) <= used


# The real experiments take minutes, and the keys of the output do not depend on them.
ONE_EMPTY_EXPERIMENT = """
from dataclasses import replace
from orchestrator.cli import main
from orchestrator.cli.trying import experiments
from orchestrator.experiments import report
report.write = lambda *_: None
experiments.EXPERIMENTS = [replace(experiments.EXPERIMENTS[0], quick=(), findings=lambda rows: [("a", "1", "2")])]
main()
"""


def test_json_of_the_commands_that_need_no_broker(program, tmp_path):
    def output(*arguments):
        return bridgewright(*arguments, "--format=json", **program).stdout

    fleet = FORMAT_1 / "fleet.yaml"
    assert_keys_kept("plan --offline", output("plan", fleet, "--offline"))
    assert_keys_kept("trace --offline", output("trace", fleet, "alerts/fire", "--from=fra-1", "--offline"))
    (tmp_path / "a.conf").write_text("listener 1883\nconnection c\naddress b.example\ntopic x both 1\n")
    assert_keys_kept("import", output("import", tmp_path / "a.conf", "--out", tmp_path / "imported.yaml"))
    np.savez(tmp_path / "instance.npz", interest=[[1], [1]], weights=[[0, 2], [2, 0]])
    assert_keys_kept("solve", output("solve", tmp_path / "instance.npz"))
    arguments = "experiments", "--format=json", "--out", tmp_path
    assert_keys_kept("experiments", python(program, ONE_EMPTY_EXPERIMENT, *arguments))


@pytest.mark.slow
def test_json_of_the_lab(program, programs):
    arguments = "lab", "--format=json", f"--mosquitto={programs()}"
    with subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.PIPE, text=True, **program) as lab:
        try:
            lines = []
            for line in lab.stdout:
                lines.append(line)
                if not line.startswith(" ") and line.endswith("}\n"):
                    break
        finally:
            lab.terminate()
    assert_keys_kept("lab", "".join(lines))
    assert_keys_kept("lab --check", bridgewright(*arguments, "--check", **program).stdout)


async def test_json_of_the_commands_that_work_on_brokers(rig, program):
    await rig.add("a b", subscribes=["x"])
    fleet = rig.write_fleet()
    for name, *arguments in (["plan"], ["apply", "--yes"], ["trace", "x", "--from=a"], ["verify"], ["teardown"]):
        assert_keys_kept(name, (await succeed(name, fleet, *arguments, "--format=json", **program)).stdout)
    assert_keys_kept("doctor", (await command("doctor", fleet, "--format=json", **program)).stdout)


def routes(listen):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for path in ("/", "/status.json", "/metrics", "/healthz", "/readyz"):
        with opener.open(f"http://{listen}{path}", timeout=10) as response:
            yield f"GET {path}: {response.status} {response.headers.get_content_type()}"


def metrics_in(text):
    for family in text_string_to_metric_families(text):
        if family.name.endswith("_created"):
            continue  # the client library adds these, and docs/metrics.md does not declare them
        name = f"{family.name}_total" if family.type == "counter" else family.name
        yield f"{name}: {family.type}"
        yield from (f"{name}: label {label}" for sample in family.samples for label in sample.labels)


async def test_the_daemons_routes_status_and_metrics(rig, program):
    """Some keys and labels appear only with a warning, a pending change or a failed one, so this fleet gets each."""
    await rig.add("a b", "2.1", subscribes=["x", "local/#"])
    await rig.add("c", "2.1", start=False)
    config = rig.brokers["c"].config
    config.write_text(config.read_text().replace("include_dir", "#"))  # it will never read the bridges written for it
    await rig.brokers["c"].start()
    fleet = rig.write_fleet(latency=star("a"), share=["x", "y", {"filter": "local/#", "datacenters": ["a"]}])
    rig.spawn(*COMMAND, "run", fleet, log="daemon.log", **program)
    await await_status(rig.sandbox.listen, lambda status: has_converged(status, {"ab", "ac"}))
    assert_kept("HTTP routes", routes(rig.sandbox.listen))
    statuses, printed, scrapes = [], [], []

    async def look(condition):
        statuses.append(json.dumps(await await_status(rig.sandbox.listen, condition)))
        printed.append((await command("status", fleet, "--format=json", **program)).stdout)
        scrapes.append((await rig.get("/metrics"))[1])

    await succeed("pause", fleet, **program)
    await rig.subscribe("c", "y")
    await look(lambda status: status["state"] == "paused" and status["rollout"] and status["warnings"])
    await succeed("resume", fleet, **program)
    await rig.await_metric("apply_failures_total", lambda failures: any(failures.values()))
    await look(lambda status: status["attention"])
    assert (await rig.get("/readyz"))[0] == 503
    assert_keys_kept("/status.json", *statuses)
    assert_keys_kept("status", *printed)
    assert_kept("metrics", [each for text in scrapes for each in metrics_in(text)])


@pytest.mark.skipif(RECORDING, reason="the release has no plugin")
async def test_what_a_fleet_with_the_plugin_adds(rig):
    await add_with_plugin(rig, "a b c", subscribes=["x"])
    async with rig.running(share=[{"filter": "x", "paths": 2}]):
        await rig.converge()
        assert_kept("metrics with the plugin", metrics_in((await rig.get("/metrics"))[1]))
        assert_keys_kept("/status.json with the plugin", (await rig.get("/status.json"))[1])
        assert_keys_kept(
            "plan with the plugin", (await succeed("plan", rig.sandbox.fleet_file, "--format=json")).stdout
        )


def stand_ins(rig):
    """What the recorded state has in place of each path and port of the rig."""
    ports = {str(rig.brokers[name].address.port): f"1883{number}" for number, name in enumerate("abc", 1)}
    return {str(rig.sandbox.directory): "/rig", str(rig.brokers["a"].program): "/bin/mosquitto"} | ports


def substituted(text, replacements):
    return re.sub("|".join(map(re.escape, replacements)), lambda found: replacements[found[0]], text)


async def record_state(rig, program):
    subscribers = [await rig.subscribe("b", "learned/#"), await rig.subscribe("c", "departed/#")]
    daemon = rig.spawn(*COMMAND, "run", rig.write_fleet(latency=star("a")), **program)
    for subscriber, topic in zip(subscribers, ("learned/1", "departed/1"), strict=True):
        await await_route(rig, "a", topic, subscriber)
    await await_status(rig.sandbox.listen, lambda status: status["state"] == "converged")
    await succeed("pause", rig.sandbox.fleet_file, **program)
    await stop(daemon)
    (FORMAT_1 / "state").mkdir(exist_ok=True)
    for name in ("connections.json", "interest.json", "paused"):
        text = (rig.sandbox.directory / "state" / name).read_text()
        (FORMAT_1 / "state" / name).write_text(substituted(text, stand_ins(rig)))


def client_id_of(stored):
    """Format 1 stores no names. Brokers hold sessions under this digest, so it is part of the format."""
    how = [
        stored["peer_address"],
        stored["protocol"],
        stored["mode"] == "relay",
        stored["tuning"],
        stored["generation"],
    ]
    content = json.dumps([stored["outgoing"], stored["incoming"], how, stored["credentials"]])
    return f"bridgewright:{stored['owner']}:{stored['peer']}:{hashlib.sha256(content.encode()).hexdigest()[:12]}"


async def test_a_state_directory_of_format_1_opens_whole(rig, program):
    """The brokers are new and c has left the fleet file, so only the state can tell the daemon what is checked here."""
    await rig.add("a b c", "2.1")
    if RECORDING:
        return await record_state(rig, program)
    state, real = rig.sandbox.directory / "state", {stand_in: own for own, stand_in in stand_ins(rig).items()}
    state.mkdir()
    for file in (FORMAT_1 / "state").iterdir():
        (state / file.name).write_text(substituted(file.read_text(), real))
    stored = [entry["connection"] for entry in json.loads((state / "connections.json").read_text())["ledger"]]
    left_behind = [client_id_of(each) for each in stored if "c" in (each["owner"], each["peer"])]
    assert left_behind
    for client_id in left_behind:
        async with connect(rig.brokers["c"].address, client_id, hold_seconds=3600) as session:
            await session.subscribe("departed/#")
    del rig.entries["c"]

    rig.spawn(*COMMAND, "run", rig.write_fleet(linger=3600), log="daemon.log", **program)
    await await_status(rig.sandbox.listen, lambda status: status["state"] == "paused")
    await rig.await_metric("broker_filters", lambda filters: filters.get("b") == 1)
    await succeed("resume", rig.sandbox.fleet_file, **program)
    # The daemon makes no route for a client with its own prefix, so this one comes from the state.
    await await_route(rig, "a", "learned/1", await rig.subscribe("b", "#", name="bridgewright:spy"))

    def is_cleared(client_id):
        return f" as {client_id} (p5, c1" in rig.brokers["c"].log.read_text()

    await eventually(lambda: all(map(is_cleared, left_behind)), "a clean start of each session left on c")
    assert "damaged" not in rig.log
    return None
