import json

import jsonschema
import pytest
import yaml

from orchestrator.fleet.schema import fleet_schema
from tests.support.containers import TOP
from tests.support.manual import assert_generated
from tests.support.reference import EXAMPLES, reference_files

VALIDATOR = jsonschema.Draft202012Validator(fleet_schema())
FLEETS = [*EXAMPLES.glob("*.yaml"), TOP / "compose/fleet.yaml", *reference_files("fleets/*.yaml")]


@pytest.mark.parametrize("path", FLEETS, ids=lambda path: path.stem)
def test_good_fleet_files_fit_the_schema(path):
    VALIDATOR.check_schema(VALIDATOR.schema)
    VALIDATOR.validate(yaml.safe_load(path.read_text()))


@pytest.mark.parametrize("entry", [{"adress": "h"}, {"address": "h", "apply": {"driver": "ssh"}}])
def test_a_mistake_does_not(entry):
    assert not VALIDATOR.is_valid({"brokers": {"a": {"datacenter": "x"} | entry}})


# The meaning of each points to the keys that it has.
AS_ELSEWHERE = {
    "share[].bounds",
    "brokers.*.security",
    "brokers.*.apply.token",
    "security.password",
    "security.bridges",
}


def keys_below(node, place=""):
    if "$ref" in node:
        node = VALIDATOR.schema["$defs"][node["$ref"].rpartition("/")[2]]
    for name, child in node.get("properties", {}).items():
        yield (below := f"{place}.{name}".lstrip(".")), child
        if below not in AS_ELSEWHERE:
            yield from keys_below(child, below)
    for child in node.get("anyOf", ()):
        yield from keys_below(child, place)
    for kind, suffix in (("items", "[]"), ("additionalProperties", ".*")):
        if isinstance(node.get(kind), dict):
            yield from keys_below(node[kind], place + suffix)


def test_the_reference_of_keys_is_up_to_date():
    table = "| Key | Default | Meaning |\n|---|---|---|\n"
    for place, node in keys_below(VALIDATOR.schema):
        default = node.get("default", [])
        shown = "" if default == [] or isinstance(default, dict) else f"`{json.dumps(default)}`"
        table += f"| `{place}` | {shown} | {node['description']} |\n"
    assert_generated("fleet-file.md", table)
