"""`bridgewright solve`."""

import time
import zipfile
import zlib
from pathlib import Path

import numpy as np

from orchestrator.cli.output import Format, print_json, table
from orchestrator.errors import BadInputError
from orchestrator.solver import ALGORITHMS, Instance, InstanceError
from orchestrator.solver.grmaw import compiled_kernel
from orchestrator.words import listing, quoted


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


def show_solution(path: Path, algorithm: str, output: Format) -> None:
    if algorithm not in ALGORITHMS:
        raise BadInputError(f"--algorithm: {quoted(algorithm)} is unknown; choose from {listing(ALGORITHMS, 10)}")
    instance = read_instance(path)
    _load_libraries()
    began = time.perf_counter()
    edges = ALGORITHMS[algorithm](instance)
    seconds = time.perf_counter() - began
    weight, size = instance.weight_of(edges), max(1, instance.size)
    figures = {
        "algorithm": algorithm,
        "nodes": instance.size,
        "topics": instance.interest.shape[1],
        "weight": weight,
        "average_degree": 2 * len(edges) / size,
        "average_weighted_degree": 2 * weight / size,
        "seconds": seconds,
    }
    if output is Format.JSON:
        print_json(figures | {"edges": edges.tolist()})
    else:
        rows = [(name.replace("_", " "), f"{v:.3f}" if isinstance(v, float) else str(v)) for name, v in figures.items()]
        print(table(rows[0], [*rows[1:3], ("edges", str(len(edges))), *rows[3:]]))


def _load_libraries() -> None:
    """So that the time reported is that of solving alone."""
    import sklearn.cluster  # noqa: F401

    compiled_kernel()
