"""Refuse counts, such as of draws or steps, that would exhaust the memory or never finish."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from bayes_issa.core.errors import BayesIssaError

_DAY = 86_400
_MOST_SECONDS = 2 * _DAY
# A count that is advised leaves room for the work that follows, and can be waited for.
_ADVISED_SHARE, _ADVISED_SECONDS = 0.25, 3600
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def usable_bytes() -> int:
    """What this process can still take of the machine's memory, a container's or a ulimit."""
    process = psutil.Process()
    held = process.memory_info()
    rooms = [most - held.rss for most in (psutil.virtual_memory().total, *_container_limits())]
    if hasattr(process, "rlimit"):  # other systems have no ulimit on memory, or do not enforce it
        for kind, used in (psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data):
            if (most := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                rooms.append(most - used)
    return max(min(rooms), 1)


def require_room(needs: Callable[..., tuple[float, float]], **counts: tuple[int, int]) -> None:
    """Refuse counts that need too much, and name some that do not.

    Each of `counts` is the given value and a usual one. `needs` takes the values by name, and gives
    the peak bytes and the least seconds of one core.
    """
    room = usable_bytes()
    values = {name: min(given, 10**30) for name, (given, _) in counts.items()}
    memory, seconds = needs(**values)
    if memory <= room and seconds <= _MOST_SECONDS:
        return

    def is_advisable() -> bool:
        memory, seconds = needs(**values)
        return memory <= _ADVISED_SHARE * room and seconds <= _ADVISED_SECONDS

    lowered = {}
    while not is_advisable():
        name = max(values, key=lambda name: values[name] / counts[name][1])
        if values[name] <= counts[name][1]:
            break
        lowered[name] = values[name] = max(_next_below(values[name]), counts[name][1])
    blamed = " and ".join(f"{name}={counts[name][0]:,}" for name in lowered or counts)
    cost = (
        f"need about {_figure(memory / 1e9)} GB of memory, but this process may use "
        f"{_figure(room / 1e9)} GB"
        if memory > room
        else f"take at least {_figure(seconds / _DAY)} days of computing"
    )
    advice = "Use fewer data, or a larger computer."
    if lowered and needs(**values)[0] <= room:
        advice = f"Use {' and '.join(f'{name}={n}' for name, n in lowered.items())} or fewer."
    raise BayesIssaError(f"{blamed} would {cost}. {advice}")


def _next_below(count: int) -> int:
    """The next number that has one significant digit."""
    unit = 10 ** (len(str(count - 1)) - 1)
    return (count - 1) // unit * unit


def _figure(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.15g}"


def _container_limits() -> Iterator[int]:
    """Those of Linux's control groups, by which Docker and Slurm share out memory."""
    lines = _OWN_GROUPS.read_text("utf-8").splitlines() if _OWN_GROUPS.exists() else []
    for _, controller, path in (line.split(":", 2) for line in lines):
        name, group = "memory.limit_in_bytes" if controller else "memory.max", Path(path[1:])
        for folder in (group, *group.parents) if controller in ("", "memory") else ():
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int((_GROUPS / controller / folder / name).read_text("ascii"))
