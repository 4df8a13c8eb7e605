"""numba's compiler, with its disk cache wherever there is a place for one."""

import hashlib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function on first use. Other threads run while it does."""
    # numba lists a file in its index before it writes it. Meanwhile another process would load the
    # file of that name from before an upgrade.
    function.__qualname__ += f"_{zlib.crc32(Path(function.__code__.co_filename).read_bytes()):x}"
    try:
        return numba.njit(nogil=True, cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's can be written to
        return numba.njit(nogil=True, **options)(function)


def source_digest(*patterns: str) -> str:
    """A digest of the package's files that match, each pattern at least one.

    numba watches only a function's own file. So kernels that call each other across files put this
    in their names, after which the cache's files are named.
    """
    package, digest = Path(__file__).parent.parent, hashlib.sha256()
    for pattern in patterns:
        first, *rest = sorted(package.glob(f"{pattern}.py"))
        digest.update(b"".join(path.read_bytes() for path in (first, *rest)))
    return digest.hexdigest()[:12]
