import jsonschema
import pytest
import yaml

from orchestrator.fleet.schema import fleet_schema, reference_table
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


def test_the_reference_of_keys_is_up_to_date():
    assert_generated("fleet-file.md", reference_table())
