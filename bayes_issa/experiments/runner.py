"""Seeded replicates on any executor, stored as they finish so that a run can be resumed."""

import hashlib
import json
import os
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import numpy as np

from bayes_issa import __version__
from bayes_issa.core.atomic import atomic_path
from bayes_issa.core.errors import BayesIssaError, require_count
from bayes_issa.core.folder import Folder, Writer
from bayes_issa.core.parallel import Executor, cpu_timer, local_processes, map_on
from bayes_issa.core.progress import progress_bar
from bayes_issa.core.seeds import stream
from bayes_issa.experiments import batches
from bayes_issa.experiments.batches import Results

if TYPE_CHECKING:  # every worker imports this file
    import pandas as pd
    from matplotlib.figure import Figure

_RECORD = "run.json"
_BATCHES = "batches"


@dataclass(frozen=True)
class Replicate:
    """One piece of work. Its generator depends on the seed, the stage, `case` and `index` alone."""

    case: Any
    index: int
    rng: np.random.Generator


type Work = Callable[[Replicate], Mapping[str, Any]]


class Run:
    """An experiment under way in a folder. `open_run` gives one."""

    def __init__(
        self, folder: Folder, record: dict[str, Any], executor: Executor, show: bool
    ) -> None:
        self._folder, self.out, self.seed = folder, folder.path, record["settings"]["seed"]
        self._record, self._executor, self._show = record, executor, show
        self._clocks = time.perf_counter(), time.process_time()

    def repeat[C: Hashable](
        self,
        stage: str,
        work: Work,
        cases: Iterable[C],
        count: int,
        *,
        batch: int = 1,
        given: object = None,
    ) -> dict[C, Results]:
        """Do `count` replicates of each case, or read those that are stored.

        Parameters
        ----------
        stage
            A name for this part of the experiment.
        work
            Gives numbers, text or arrays by name, shaped alike in all replicates of a case. It is
            a function of a module, or a `functools.partial` of one that holds the large inputs.
        cases
            Numbers, text or tuples of them.
        batch
            Replicates that are done and stored together. It has no effect on the results.
        given
            Whatever `work` takes from earlier stages that changes with the number of replicates,
            as JSON values or arrays. Stored results are used only if it is the same.

        Returns
        -------
        For each case, arrays by name with the replicates on their first axis.
        """
        require_count("replicates", count)
        version = "" if given is None else f"-{_digest(given)}"
        root = self.out / _BATCHES / f"{quote(stage, safe='')}{version}"
        folders = {case: root / quote(_name(case), safe=",") for case in cases}
        todo = [(c, span) for c in folders for span in batches.missing(folders[c], count, batch)]
        total = count * len(folders)
        done = total - sum(len(span) for _, span in todo)
        if todo:
            finished = map_on(partial(_do_batch, work, self.seed, stage), todo, self._executor)
            with progress_bar(stage, total, show=self._show) as report:
                report(done)
                for (case, span), (results, seconds, pid) in zip(todo, finished, strict=True):
                    batches.store(folders[case], span, results)
                    self.save_record(0.0 if pid == os.getpid() else seconds)
                    done += len(span)
                    report(done)
        return {case: batches.load(folder, count) for case, folder in folders.items()}

    def write(self, name: str, writer: Writer) -> None:
        """Write a result, over no file but an unchanged one of an earlier start."""
        self._folder.replace({name: writer})

    def write_table(self, name: str, table: "pd.DataFrame") -> None:
        """Write ``NAME.csv``, without the index."""
        self.write(f"{name}.csv", partial(table.to_csv, index=False, float_format="%.6g"))

    def write_figure(self, name: str, figure: "Figure") -> None:
        """Write ``NAME.png``."""
        self.write(f"{name}.png", partial(figure.savefig, dpi=110))

    def save_record(self, cpu_elsewhere: float = 0.0) -> None:
        """Add the time since the last call to ``run.json``."""
        (wall, cpu), self._clocks = self._clocks, (time.perf_counter(), time.process_time())
        self._record["wall_seconds"] += self._clocks[0] - wall
        self._record["cpu_seconds"] += self._clocks[1] - cpu + cpu_elsewhere
        with atomic_path(self.out / _RECORD) as temporary:
            temporary.write_text(json.dumps(self._record, indent=2) + "\n", encoding="utf-8")


@contextmanager
def open_run(
    out: str | os.PathLike[str],
    experiment: str,
    *,
    seed: int,
    settings: Mapping[str, Any] | None = None,
    results: Sequence[str] = (),
    executor: Executor = None,
    progress: bool = True,
) -> Iterator[Run]:
    """Start an experiment in a folder, or go on with the one that is there.

    `settings` holds, as JSON values, all that decides a replicate's result, so not the number of
    replicates. Without an executor the work goes to a process for each core. ``run.json`` keeps
    the settings, and the wall and CPU time summed over all starts. `results` are the files that
    will be written, so that one in their way is refused before the work.
    """
    seed = require_count("seed", seed, least=0)
    wanted = {"experiment": experiment, "version": __version__, "seed": seed, **(settings or {})}
    folder = Folder(Path(out), [_RECORD])
    record = _record_in(folder.path, json.loads(_as_json(wanted)))
    # Unrecorded files with the names of an earlier start's results are set aside, not refused.
    is_resumed = (folder.path / _RECORD).exists()
    with folder.claimed(results, lambda _: is_resumed), local_processes(executor) as workers:
        run = Run(folder, record, workers, progress)
        run.save_record()
        yield run
        run.save_record()


def recorded_seconds(out: str | os.PathLike[str]) -> tuple[float, float]:
    """Return the wall and CPU time that the run in a folder has taken."""
    record = _read_record(Path(out, _RECORD))
    return record["wall_seconds"], record["cpu_seconds"]


def _record_in(out: Path, settings: dict[str, Any]) -> dict[str, Any]:
    if not (out / _RECORD).exists():
        if (out / _BATCHES).exists():
            raise BayesIssaError(
                f"'{out}' has a folder '{_BATCHES}' but no {_RECORD} to say what made it. "
                "Write to another folder."
            )
        return {"settings": settings, "wall_seconds": 0.0, "cpu_seconds": 0.0}
    record = _read_record(out / _RECORD)
    stored = record["settings"]
    names = [name for name in settings | stored if stored.get(name) != settings.get(name)]
    if names:
        differences = "; ".join(
            f"{name} is {stored.get(name)!r} there and {settings.get(name)!r} here"
            for name in (["experiment"] if "experiment" in names else names)
        )
        raise BayesIssaError(
            f"'{out}' holds a run with other settings: {differences}. Give the same settings to "
            "go on with it, or write to another folder."
        )
    return record


def _read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        times = {name: float(record[name]) for name in ("wall_seconds", "cpu_seconds")}
        return {"settings": dict(record["settings"]), **times}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise BayesIssaError(
            f"'{path}' is not the record of an experiment. Write to another folder."
        ) from error


def _do_batch(
    work: Work, seed: int, stage: str, task: tuple[Hashable, range]
) -> tuple[Results, float, int]:
    (case, span), seconds = task, cpu_timer()
    rows = [work(Replicate(case, i, stream(seed, stage, _name(case), i))) for i in span]
    return batches.stacked(rows), seconds(), os.getpid()


def _name(case: Hashable) -> str:
    return ",".join(map(str, case)) if isinstance(case, tuple) else str(case)


def _as_json(value: object) -> str:
    return json.dumps(value, default=lambda array: array.tolist())


def _digest(value: object) -> str:
    return hashlib.sha256(_as_json(value).encode()).hexdigest()[:12]
