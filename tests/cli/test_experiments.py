import csv
import json
from dataclasses import replace

from orchestrator.cli.output import Format
from orchestrator.cli.trying import experiments
from orchestrator.solver import Instance


def small(experiment):
    def make(*arguments):
        whole = experiment.make(*arguments)
        return Instance.of(whole.interest[:100], whole.weights, whole.site[:100])

    return replace(experiment, quick=experiment.quick[:1], make=make)


def test_each_experiment_writes_a_table_and_a_plot_and_uses_the_given_latencies(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(experiments, "EXPERIMENTS", list(map(small, experiments.EXPERIMENTS)))
    (tmp_path / "rtt.csv").write_text(",a,b,c,d\na,,10,200,\nb,,,200,\nc,,,,\nd,5,,,\n")
    experiments.experiments(tmp_path, full=False, latency=tmp_path / "rtt.csv", output=Format.JSON)
    findings = {finding["figure"]: finding["ours"] for finding in json.loads(capsys.readouterr().out)}
    assert (
        float(findings["TrMAW's weighted degree over GrMAW's"])
        > 1
        > float(findings["GrMAW's weighted degree over GM's"])
    )
    assert [path.read_bytes()[:4] for path in tmp_path.glob("*.png")] == [b"\x89PNG"] * 6
    rows = list(csv.DictReader((tmp_path / "weights.csv").read_text().splitlines()))
    assert {(row["nodes"], row["algorithm"]) for row in rows} == {("100", "grmaw"), ("100", "gm")}
