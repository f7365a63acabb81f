"""Latency tables as people save them."""

import gzip

import pytest

from orchestrator.fleet.text import FleetError
from orchestrator.fleet.weights.latency import read_matrix
from tests.support.fleets import fleet_of
from tests.support.reference import reference_files

CENTERS = {"a": "fra", "b": "São Paulo", "c": "sin"}
MATRIX = ",fra,São Paulo,sin\nfra,0,92.5,160\nSão Paulo,92.5,0,1215\nsin,160,1215,0\n"
PAIRS = "fra,São Paulo,92.5\nfra,sin,160\nSão Paulo,sin,1215\n"
FORMS = {
    "matrix": MATRIX,
    "pairs": PAIRS,
    "pairs under headings": "from,to,rtt\n" + PAIRS,
    "pairs with other columns": "dst,std,mean,src\nfra,1,92.5,São Paulo\nfra,2,160,sin\nsin,3,1215,São Paulo\n",
    "pairs in seconds": "from,to,rtt (s)\nfra,São Paulo,0.0925\nfra,sin,0.16\nSão Paulo,sin,1.215\n",
    "tabs": MATRIX.replace(",", "\t"),
    "semicolons and decimal commas": MATRIX.replace(",", ";").replace(".", ","),
    "thousands points": MATRIX.replace(",", ";").replace(".", ",").replace("1215", "1.215"),
    "thousands commas": MATRIX.replace("1215", '"1,215"'),
    "a title and blank rows": "Round trips, 2026\n\n" + MATRIX.replace("\n", "\n,,,\n"),
    "units": MATRIX.replace("160", "160 ms").replace("1215", "1.215s"),
    "another case": MATRIX.upper(),
    "upper triangle": ",fra,São Paulo,sin\nfra,,92.5,160\nSão Paulo,,,1215\nsin,,,\n",
    "lower triangle": ",fra,São Paulo\nSão Paulo,92.5,\nsin,160,1215\n",
    "zeros for no data": ",fra,São Paulo,sin\nfra,0,92.5,160\nSão Paulo,0,0,1215\nsin,0,n/a,0\n",
    "#N/A and the like": ",fra,São Paulo,sin\nfra,#N/A,92.5,160\nSão Paulo,#NV,,1215\nsin,#DIV/0!,#n/a,\n",
    "a Markdown fence": f"```csv\n{MATRIX}```\n",
    "directions that differ": ",fra,São Paulo,sin\nfra,,90,160\nSão Paulo,95,,1215\nsin,160,1215,\n",
    **{name: MATRIX.replace("\n", "\r\n").encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")},
    "old Macintosh line ends": MATRIX.replace("\n", "\r"),
    "gzip": gzip.compress(MATRIX.encode()),
}


@pytest.fixture
def weights(tmp_path):
    def read(content):
        (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
        brokers = {name: {"datacenter": center} for name, center in CENTERS.items()}
        found = fleet_of(brokers, latency=str(tmp_path / "table")).weights
        return [found.of(*pair) for pair in ("ab", "ac", "bc")]

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_weights(weights, form):
    assert weights(FORMS[form]) == pytest.approx([92.5, 160, 1215])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PAIRS.replace(",", ";").replace("92.5", "92").replace("1215", "1.215"), ":3: .*a decimal or a thousands mark"),
        ("from,to,min,max\nfra,sin,1,2\n", "'min' and 'max' could each be the round trip"),
        (PAIRS + "fra,sin,161\n", ":4: .*contradicts an earlier value"),
        (MATRIX.replace("92.5", "92,5"), "a number under no heading"),
        (MATRIX.replace("160", "-160"), ":2: .*'-160' is not a round trip"),
        (MATRIX.replace("160", "#REF!"), ":2: .*'#REF!' is not a round trip"),
        (MATRIX.encode("cp1252"), ":1: .*Windows-1252; save the file as UTF-8"),
        (gzip.compress(MATRIX.encode(), mtime=0)[:-12], "is a damaged gzip file"),
        (b"PK\x03\x04", "save it as CSV"),
        ("just words\n", "holds no round trips"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(weights, content, cause):
    with pytest.raises(FleetError, match=cause):
        weights(content)


PLACES = {"PlanetLabData_1": 490, "aws_cloudping_2024-04_long": 18, "aws_cloudping_p50_2025-07": 33, "king128": 128}


@pytest.mark.parametrize("path", reference_files("data/latency/*"), ids=lambda path: path.stem)
def test_public_tables_load(path):
    matrix = read_matrix(path)
    assert len(matrix) == PLACES[path.stem] if path.stem in PLACES else len(matrix) > 45
    assert min(map(min, matrix)) > 0


BARE = {
    "a diagonal that was measured": "0.02 0.12 0.3\n0.12 0.05 0.2\n0.31 0.2 0.04\n",
    "a diagonal of zeros": "0,0.12,0.3\n0.12,0,0.2\n0.31,0.2,0\n",
    "an empty diagonal": ",0.12,0.3\n0.12,,0.2\n0.31,0.2,\n",
    "dashes": "-\t0.12\t0.305\n0.12\t-\t0.2\n-\t0.2\t-\n",
    "rows that start with #N/A": "# measured\n#N/A,0.12,0.305\n#N/A,#N/A,0.2\n#N/A,#N/A,#N/A\n",
    "numbers for names, in pairs": "1 2 0.12\n1 3 0.305\n2 3 0.2\n",
    "numbers for names, in a matrix": ",1,2,3\n1,0.02,0.12,0.3\n2,0.12,0.05,0.2\n3,0.31,0.2,0.04\n",
}


@pytest.mark.parametrize("form", BARE)
def test_a_table_of_nothing_but_numbers_names_its_places_from_one(tmp_path, form):
    (tmp_path / "table").write_text(BARE[form])
    found = fleet_of({name: {"datacenter": str(n)} for n, name in enumerate("abc", 1)}, latency=str(tmp_path / "table"))
    assert [found.weights.of(*pair) for pair in ("ab", "ac", "bc")] == pytest.approx([0.12, 0.305, 0.2])
    assert len(read_matrix(tmp_path / "table")) == 3
