"""Compile kernels with a disk cache that can never be stale."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from bayes_issa.core.compiling import compiled

_KERNEL_FILES = ("jit.py", "simd.py", "blocks.py", "*_kernel.py")
# No reassociation: it would cancel the rounding step in simd.exp.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


def source_hash(folder: Path) -> str:
    """A digest of all the code that compiled kernels are made from."""
    files = sorted(path for pattern in _KERNEL_FILES for path in folder.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]


KERNEL_HASH = source_hash(Path(__file__).parent)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on first use. Other threads run while it does."""
    return compiled(_named(function), **_OPTIONS)


def inner_kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and so is cached as part of them."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return numba.njit(**options)(_named(function))


def inlined(function: Callable[..., Any]) -> Any:
    """Have a function's body copied into each kernel that calls it."""
    return numba.njit(inline="always", **_OPTIONS)(_named(function))


def _named(function: Callable[..., Any]) -> Any:
    # numba watches only a function's own file, and names its cache files after the function.
    function.__qualname__ += f"_{KERNEL_HASH}"
    return function
