from hypothesis import given
from hypothesis import strategies as st

from bridges.plugin.routing_table import PACKET_OVERHEAD, RECEIVES, SENDS, LinkRoutes, RoutingTable

# Words of the format itself must stay text. Mosquitto allows no control character in a name or a filter.
names = st.text(st.characters(exclude_categories=["Cc", "Cs"])) | st.sampled_from(["end", "link x", " route # "])
several = st.lists(names, max_size=3).map(tuple)
ways = st.sampled_from(["", RECEIVES, SENDS])
links = st.dictionaries(
    names, st.builds(LinkRoutes, st.frozensets(names, max_size=3), several, several, ways), max_size=3
)
tables = st.builds(
    RoutingTable,
    st.integers(0, 268_435_455),
    several,
    st.integers(0, 1),
    st.booleans(),
    st.booleans(),
    several,
    links,
    st.booleans(),
)


@given(tables)
def test_a_table_reads_back_as_it_was(table):
    assert RoutingTable.parse(table.text()) == table


@given(tables, st.integers(PACKET_OVERHEAD + 16, 400))
def test_its_parts_say_where_they_belong_and_fit_the_limit(table, largest_packet):
    text = b""
    for part in table.parts(largest_packet):
        head, _, body = part.partition(b"\n")
        assert head == b"%d %d" % (len(text), len(table.text()))
        assert len(body) <= largest_packet - PACKET_OVERHEAD
        text += body
    assert text == table.text()


def test_a_table_of_another_version_is_not_guessed_at():
    assert RoutingTable.parse(RoutingTable().text().replace(b"order 1", b"order 2")) is None
