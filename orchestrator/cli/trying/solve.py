"""`bridgewright solve`."""

import contextlib
import time
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from orchestrator.cli.catalog import examples
from orchestrator.cli.options import FormatOption, algorithm_option
from orchestrator.cli.output import Format, print_json, table
from orchestrator.cli.progress import with_progress
from orchestrator.errors import BadInputError, OperationError
from orchestrator.solver import HEURISTICS, Instance, InstanceError, Meter, Solution, dcmaw, exact, lower_bound
from orchestrator.solver.polish import polish_until
from orchestrator.solver.preparation import prepare
from orchestrator.words import listing, quoted

_EXTRA_REPRESENTATIVES = 2_000


def read_instance(path: Path) -> Instance:
    try:
        with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as file:
            if missing := [name for name in ("interest", "weights") if name not in file]:
                raise InstanceError(f"lacks the array `{missing[0]}`; it holds {listing(map(quoted, file)) or 'none'}")
            return Instance.of(file["interest"], file["weights"], file.get("site"))
    except InstanceError as error:
        raise BadInputError(f"{path}: {error}") from None
    except OSError as error:
        raise BadInputError(f"{path}: cannot be read: {error.strerror or error}; check the path") from None
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise BadInputError(f"{path}: is not an .npz file of numbers ({error}); write it with numpy.savez") from None


@examples("instance.npz --algorithm grmaw --polish 5 --format json")
def solve(
    path: Annotated[Path, typer.Argument(metavar="FILE.npz", help="Holds interest, weights and, optionally, site.")],
    algorithm: Annotated[str, algorithm_option("One of")] = "dcmaw",
    polish: Annotated[float, typer.Option(metavar="SECONDS", min=0, max=1e6, help="Then search for this long.")] = 0,
    time_limit: Annotated[float, typer.Option(metavar="SECONDS", min=0, max=1e6, help="For exact.")] = 60,
    dask: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Solve DcMAW's parts on this scheduler.")] = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Find a light topic-connected overlay for an instance."""
    instance, meter = read_instance(path), Meter()

    def work() -> tuple[Solution, float]:
        with _cluster(dask):
            return _timed(instance, algorithm, polish, time_limit, meter)

    try:
        solution, seconds = with_progress(work, meter.describe)
    except InstanceError as error:
        raise BadInputError(f"{path}: {error}") from None
    size = max(1, instance.size)
    figures = {
        "algorithm": algorithm,
        "nodes": instance.size,
        "topics": instance.interest.shape[1],
        "weight": solution.weight,
        "lower_bound": solution.lower_bound,
        "gap": solution.gap,
        "optimal": solution.optimal,
        "average_degree": 2 * len(solution.edges) / size,
        "average_weighted_degree": 2 * solution.weight / size,
        "seconds": seconds,
    }
    if output is Format.JSON:
        print_json(figures | {"edges": solution.edges.tolist()})
        return
    figures["gap"] = f"at most {solution.gap:.1%} above the best possible"
    figures["optimal"] = "proven" if solution.optimal else "not proven"
    rows = [(name.replace("_", " "), f"{v:.3f}" if isinstance(v, float) else str(v)) for name, v in figures.items()]
    print(table(rows[0], [*rows[1:3], ("edges", str(len(solution.edges))), *rows[3:]]))


def _timed(
    instance: Instance, algorithm: str, polish: float, time_limit: float, meter: Meter
) -> tuple[Solution, float]:
    """The time is that of the algorithm and the polish, without loading libraries, compiling or the lower bound."""
    meter.begin("loading compiled code", 1)
    prepare(instance, algorithm, polishing=polish > 0)
    began = time.perf_counter()
    found = exact(instance, meter, seconds=time_limit) if algorithm == "exact" else None
    if found:
        edges = found.edges
    elif polish and algorithm == "dcmaw":
        # Polish looks only at near nodes, so in a large instance it cannot mend the edges between parts.
        edges = dcmaw(instance, meter, extra=_EXTRA_REPRESENTATIVES)
    else:
        edges = HEURISTICS[algorithm](instance, meter)
    if polish:
        start = time.perf_counter()
        edges = polish_until(instance, edges, lambda _: (time.perf_counter() - start) / polish, meter=meter)
    seconds = time.perf_counter() - began
    meter.begin("finding a lower bound", 1)
    return Solution.of(instance, edges, found.lower_bound if found else lower_bound(instance)), seconds


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    try:
        import joblib
        from distributed import Client

        client = Client(address, timeout=10)
    except ImportError:
        raise OperationError("--dask needs an extra: pip install 'bridgewright[dask]'") from None
    except (OSError, ValueError) as error:
        raise OperationError(f"--dask: no scheduler answers at {quoted(address)} ({error})") from None
    with client, joblib.parallel_config(backend="dask"):
        yield
