"""Inner loops, in the subset of Python that Numba compiles. For small work they run as they are."""

import inspect
from importlib import import_module
from types import FunctionType, SimpleNamespace
from typing import Any, Literal

# Up to this many steps, interpreting a kernel takes less time than loading Numba.
INTERPRETED_STEPS = 300_000

Name = Literal["greedy", "primal_dual", "search"]
_LOADED: dict[Name, SimpleNamespace] = {}


def kernel(name: Name, steps: float) -> Any:
    """The module's functions, as machine code unless there is little to do."""
    return import_module(f"{__name__}.{name}") if steps <= INTERPRETED_STEPS else load(name)


def is_loaded(name: Name) -> bool:
    return name in _LOADED


def load(name: Name) -> Any:
    """The module's functions as machine code. Each is compiled at its first call after an install, and then cached."""
    if name not in _LOADED:
        _LOADED[name] = _compiled(name)
    return _LOADED[name]


def _compiled(name: Name) -> SimpleNamespace:
    import numba

    module = import_module(f"{__name__}.{name}")
    # Twins of the functions, which find each other in a namespace of their own.
    namespace = dict(vars(module))
    for key, function in inspect.getmembers(module, inspect.isfunction):
        if function.__module__ == module.__name__:
            twin = FunctionType(function.__code__, namespace, key)
            # Counting references to arrays at each call would take longer than the work.
            options = {"nogil": True, "error_model": "numpy", "_nrt": key in module.ALLOCATING}
            try:
                namespace[key] = numba.njit(cache=True, **options)(twin)
            except RuntimeError:  # there is no directory to keep the code in
                namespace[key] = numba.njit(**options)(twin)
    return SimpleNamespace(**namespace)
