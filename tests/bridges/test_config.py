from dataclasses import replace

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from bridges.address import Address
from bridges.connection import Connection, Mode, Protocol, Tuning
from bridges.drivers.local.driver import LocalHost, LocalPaths
from bridges.mosquitto.generated.config import broker_file, relay_file
from bridges.mosquitto.generated.readback import ConfigError, read_connections
from bridges.mosquitto.handwritten.broker_config import BrokerConfig
from bridges.mosquitto.syntax import UnencodableError, encodable_cover, encode_value
from bridges.topics.filters import covers, fault

CONNECTION = Connection("a", "b", Address("::1", 1883), ("x/#",), ("x/#", "y"), Protocol.V5_DURABLE, Mode.RELOAD)
client_text = st.text(st.sampled_from(' "#+/$\\\n\r\t\u2028ab') | st.characters(), max_size=12)


@pytest.mark.parametrize("text", ["a\nlistener 1", "a\rb", "a\tb", '"a', "", 'a "b', "a ", "a\x00"])
def test_what_could_end_a_value_cannot_be_spelled(text):
    with pytest.raises(UnencodableError):
        encode_value(text, quotes=True)


def test_a_space_is_spelled_only_for_a_reader_that_knows_quotes():
    assert encode_value("a b", quotes=True) == '"a b"'
    with pytest.raises(UnencodableError):
        encode_value("a b")


@given(client_text, client_text, st.sampled_from(Protocol))
def test_a_clients_text_adds_no_line_and_reads_back(text, reason, protocol):
    assume(not fault(text))
    cover = encodable_cover(text, quotes=protocol is Protocol.V5_DURABLE)
    assume(cover)
    assert covers(cover, text)
    plain = replace(CONNECTION, outgoing=(), incoming=("x",), protocol=protocol, reasons=("why",))
    odd = replace(plain, incoming=(cover,), reasons=(reason,))
    file = broker_file("a", [odd], {}, probes=True)
    assert file.count("\n") == broker_file("a", [plain], {}, probes=True).count("\n")
    assert "\r" not in file
    assert read_connections(file, Mode.RELOAD) == [odd]


def test_a_file_says_not_to_edit_it_and_why_each_connection_exists():
    header, block = broker_file("a", [replace(CONNECTION, reasons=("b -> a  y  for a",))], {}, probes=False).split(
        "\n\n"
    )
    assert "DO NOT EDIT" in header
    assert block.startswith(
        f"# a dials b because:\n#   b -> a  y  for a\nconnection {CONNECTION.name}\naddress ::1:1883"
    )
    assert block.endswith("topic x/# both 1\ntopic y in 1\n")


def test_a_name_depends_on_what_the_connection_holds_and_not_on_why():
    released = replace(CONNECTION, tuning=Tuning(keepalive=5, session_expiry=86_400))
    assert released.name == "bridgewright:a:b:8e429efefd91" == replace(released, reasons=("other",)).name
    assert replace(CONNECTION, incoming=("y",)).name != CONNECTION.name


def test_a_relays_config_reads_back_as_its_connection():
    connection = replace(CONNECTION, mode=Mode.RELAY, protocol=Protocol.V311_DURABLE)
    assert read_connections(relay_file(connection, Address("h", 1), "u", {}), Mode.RELAY) == [connection]


def test_an_edited_block_is_noticed():
    with pytest.raises(ConfigError, match="does not hold what its name says"):
        read_connections(broker_file("a", [CONNECTION], {}, probes=True).replace("topic y", "topic z"), Mode.RELOAD)


def test_checking_a_config_leaves_the_brokers_database_and_pid_file_alone(programs, tmp_path):
    files = {tmp_path / "mosquitto.db": "stored messages", tmp_path / "pid": "1234"}
    for path, text in files.items():
        path.write_text(text)
    text = f"listener 1883\npersistence true\npersistence_location {tmp_path}/\npid_file {tmp_path}/pid\n"
    host = LocalHost(Address("h", 1), LocalPaths(tmp_path, mosquitto=programs("2.1")))
    host.check_syntax(BrokerConfig(tmp_path / "main.conf", text))
    assert {path: path.read_text() for path in tmp_path.iterdir()} == files
    with pytest.raises(ConfigError, match=r"main\.conf"):
        host.check_syntax(BrokerConfig(tmp_path / "main.conf", text + "nonsense 1\n"))
