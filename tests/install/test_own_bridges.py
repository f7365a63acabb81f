"""When `join` may reload a broker that has bridges of the operator's."""

from pathlib import Path

import pytest

from bridges.mosquitto.handwritten.summary import read_handwritten
from orchestrator.install.own_bridges import reload_refusal

CLOUD = "connection cloud\naddress cloud.example:8883\ntopic t/# out 1\n"
OTHER = "connection other\naddress other.example:8883\ntopic c/# in 1\n"
OURS = "connection bridgewright:a:b:0123\naddress b:1883\ntopic t/# out 1\n"


def bridges(text):
    return read_handwritten({Path("/b.conf"): text}, whole=True).bridges


@pytest.mark.parametrize(
    ("text", "ports", "is_refused"),
    [
        (CLOUD, [8883], False),
        (CLOUD, [], True),
        (CLOUD, [50123, 1883], True),
        (CLOUD + OTHER, [8883], True),
        (CLOUD + OTHER, [8883, 8883], False),
        (CLOUD + OTHER.replace("8883", "1883"), [8883], False),
        (CLOUD.replace(":8883", ":8883 spare.example"), [1883], False),
        (CLOUD.replace("out 1", "both 2"), [], True),
    ],
)
def test_a_bridge_that_queues_needs_consent_and_a_connection(text, ports, is_refused):
    assert (
        "'cloud' (/b.conf:1) may be down" in (reload_refusal(bridges(text), ports, agreed=True) or "")
    ) == is_refused
    assert "queued for 'cloud' (/b.conf:1) once" in reload_refusal(bridges(text), ports, agreed=False)


@pytest.mark.parametrize("text", ["", OTHER, CLOUD.replace("out 1", "out 0"), OURS])
def test_other_bridges_are_no_reason_to_refuse(text):
    assert reload_refusal(bridges(text), [], agreed=False) is None
