"""Random streams that depend only on a seed and a name, never on the order of work."""

import hashlib
import secrets

import numpy as np

from bayes_issa.core.errors import require_count


def resolve_seed(seed: int | None) -> int:
    """Return `seed`, or a fresh one that can be recorded with the result."""
    return secrets.randbits(31) if seed is None else require_count("seed", seed, least=0)


def stream(seed: int, *names: object) -> np.random.Generator:
    """Return the generator for one named piece of work, such as ``("controls", animal)``."""
    digest = hashlib.sha256("\0".join(map(str, names)).encode()).digest()
    return np.random.default_rng([seed, int.from_bytes(digest[:16])])
