"""Latency tables as people save them."""

import gzip

import pytest

from orchestrator.fleet.latency import read_matrix
from orchestrator.fleet.text import FleetError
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
    "directions that differ": ",fra,São Paulo,sin\nfra,,90,160\nSão Paulo,95,,1215\nsin,160,1215,\n",
    **{name: MATRIX.replace("\n", "\r\n").encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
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
        (b"PK\x03\x04", "save it as CSV"),
        ("just words\n", "holds no table"),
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
