"""An experiment's table and plot."""

import csv
from dataclasses import astuple, fields
from pathlib import Path

from matplotlib.figure import Figure

from orchestrator.experiments.suite import Experiment, Row, Rows
from orchestrator.experiments.workloads import POPULARITIES


def write(experiment: Experiment, rows: Rows, directory: Path) -> None:
    with (directory / f"{experiment.name}.csv").open("w", newline="") as file:
        header = [experiment.varies if field.name == "value" else field.name for field in fields(Row)]
        csv.writer(file).writerows([header, *map(astuple, rows)])

    figure = Figure((11, 3 * len(experiment.plotted) + 0.3), layout="constrained")
    grid = figure.subplots(len(experiment.plotted), len(POPULARITIES), sharex=True, sharey="row", squeeze=False)
    for measure, line in zip(experiment.plotted, grid, strict=True):
        for popularity, axes in zip(POPULARITIES, line, strict=True):
            for algorithm, marker in zip(experiment.algorithms, "os^", strict=False):
                own = [row for row in rows if (row.popularity, row.algorithm) == (popularity, algorithm)]
                axes.plot([r.value for r in own], [getattr(r, measure) for r in own], marker=marker, label=algorithm)
            axes.grid(alpha=0.3)
        line[0].set_ylabel(measure.replace("_", " "))
        line[0].set_ylim(bottom=0)
    for popularity, top, bottom in zip(POPULARITIES, grid[0], grid[-1], strict=True):
        top.set_title(f"{popularity} popularity")
        bottom.set_xlabel(experiment.varies)
    grid[0][0].legend()
    figure.savefig(directory / f"{experiment.name}.png", dpi=110)
