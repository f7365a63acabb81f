"""`bridgewright experiments`."""

import logging
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from orchestrator.cli.catalog import examples
from orchestrator.cli.options import FormatOption
from orchestrator.cli.output import Format, print_json, table
from orchestrator.errors import OperationError, writing
from orchestrator.experiments.suite import EXPERIMENTS, Rows
from orchestrator.fleet.weights.latency import read_matrix

log = logging.getLogger(__name__)
_HEADER = ("figure", "published", "ours")


@examples("--full --latency rtt.csv")
def experiments(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the tables and plots go.")] = Path("experiments"),
    full: Annotated[bool, typer.Option("--full", help="The paper's sizes, rather than a quick pass.")] = False,
    latency: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Round trips to use instead of made ones.")
    ] = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Run the six experiments of the paper behind the solver."""
    if not find_spec("matplotlib"):
        raise OperationError("The plots need an extra: pip install 'bridgewright[plots]'")
    from orchestrator.experiments.report import write

    matrix = np.array(read_matrix(latency)) if latency else None
    findings = []
    with writing(f"--out: {out}"):
        out.mkdir(parents=True, exist_ok=True)
        for number, experiment in enumerate(EXPERIMENTS, 1):
            log.info("Experiment %d of %d: %s.", number, len(EXPERIMENTS), experiment.name)
            rows = Rows(experiment.run(full=full, table=matrix))
            write(experiment, rows, out)
            findings += experiment.findings(rows)
        lines = [_HEADER, ("---",) * len(_HEADER), *findings]
        (out / "summary.md").write_text("".join(f"| {' | '.join(line)} |\n" for line in lines))
    if output is Format.JSON:
        print_json([dict(zip(_HEADER, finding, strict=True)) for finding in findings])
    else:
        print(table(_HEADER, findings))
