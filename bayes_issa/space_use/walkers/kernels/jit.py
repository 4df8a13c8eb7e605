"""Compile the walkers once for all formulas, with a disk cache that follows every source file."""

from collections.abc import Callable
from typing import Any

import numba

from bayes_issa.core.jit import compiled, source_digest

_DIGEST = source_digest(
    "space_use/walkers/kernels/*",
    *(f"data/habitat/sweeps/{name}" for name in ("along", "around")),
    "space_use/walkers/layout",
    "data/covariates/instructions",
)
# Kernels allocate nothing, and counting references to their many arrays would double the time.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    function.__qualname__ += f"_{_DIGEST}"
    return compiled(function, **_OPTIONS)


def inner_kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(forceinline=False, **_INNER)(function)


def summing(function: Callable[..., Any]) -> Any:
    """Compile an inner kernel that may add in any order, and so several numbers at once."""
    return numba.njit(forceinline=False, fastmath={"reassoc", "nsz"}, **_INNER)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function into each kernel that calls it."""
    return numba.njit(forceinline=True, **_INNER)(function)


def addressed(function: Callable[..., Any]) -> Any:
    """Compile a function that kernels call by its address. It may allocate."""
    function.__qualname__ += f"_{_DIGEST}"
    return compiled(function, **_INNER | {"_nrt": True})
