"""A folder that commands write to: one at a time, and only over their own unchanged files."""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from bayes_issa.core.atomic import atomic_path, sidecars
from bayes_issa.core.errors import BayesIssaError, quoted

type Writer = Callable[[Path], object]


class Folder:
    """The files `names` in `path`, of which the first stands for the command that writes them.

    A hidden folder there holds for each name a lock, and the checksums of what was written.
    """

    def __init__(self, path: Path, names: Sequence[str]) -> None:
        self.path, self.hidden, self._names = path, path / ".bayes-issa", names
        # Not from tempfile, whose folders on Windows pass owner-only rights to their files.
        self._scratch = self.hidden / f"{names[0]}.partial"
        self._last_written = self._written_at()

    @contextmanager
    def claimed(
        self, writes: Sequence[str], recognise: Callable[[Path], bool] = lambda _: False
    ) -> Iterator[None]:
        """Keep other commands out, and refuse now what is in the way of `writes`.

        Where there is no record, `recognise` says whether a file is ours and unchanged.
        """
        with ExitStack() as locks:
            with worded(self.path):
                self._lock(locks)
                self._settle()
                known = []
                if not self._record_of(self._names[0]).exists():
                    paths = (
                        self.path / n for n in {*self._names, *writes} if not self._recorded(n)
                    )
                    known = [path.name for path in paths if path.is_file() and recognise(path)]
                self._require_replaceable([name for name in writes if name not in known], known)
                for name in known:
                    self._record(name, self.path / name)
                self._record(self._names[0])
            yield

    def replace(self, files: Mapping[str, Writer], outdated: Iterable[str] = ()) -> list[str]:
        """Write all files or none. Remove, and return, those of `outdated` that we wrote."""
        new, old = self._scratch / "new", self._scratch / "old"
        with worded(self.path):
            try:
                new.mkdir(parents=True)
                old.mkdir()
                for name, write in files.items():
                    write(new / name)
            except BaseException as error:
                self._settle()
                if isinstance(error, BayesIssaError):
                    raise BayesIssaError(str(error).replace(str(new), str(self.path))) from error
                raise
            try:
                with worded(self.path):
                    return self._swap(list(files), outdated, new, old)
            except BayesIssaError as error:
                kept = unused_path(self.path / "new_results")
                new.rename(kept)
                raise BayesIssaError(f"{error} The new results are kept in '{kept}'.") from error
            finally:
                self._settle()

    def _swap(self, names: list[str], outdated: Iterable[str], new: Path, old: Path) -> list[str]:
        """Old and new files never lie side by side. `_settle` moves the new ones in."""
        removed = [n for n in outdated if n not in names and self._writer(n) == self._names[0]]
        self._require_replaceable(names, removed)
        for name in names:
            self._record(name, new / name)
        for name in *names, *removed:
            for path in filter(Path.exists, [self.path / name, *sidecars(self.path / name)]):
                os.replace(path, old / path.name)
        new.rename(self._scratch / "incoming")
        return removed

    def _settle(self) -> None:
        """Finish a swap if all old files are out of the way, and otherwise undo it."""
        incoming, old = self._scratch / "incoming", self._scratch / "old"
        for path in sorted((incoming if incoming.exists() else old).glob("*")):
            if not os.path.lexists(self.path / path.name):
                os.replace(path, self.path / path.name)
        for folder in filter(Path.exists, [old, self._scratch]):
            shutil.rmtree(folder)

    def _lock(self, locks: ExitStack) -> None:
        self.hidden.mkdir(parents=True, exist_ok=True)
        with suppress(OSError):  # whoever shares the folder needs this one too
            shutil.copymode(self.path, self.hidden)
        with suppress(Timeout):
            for name in self._names:
                locks.enter_context(FileLock(self.hidden / f"{name}.lock", timeout=0, mode=0o666))
            if self._written_at() == self._last_written:
                return
        raise BayesIssaError(
            f"Another command is writing these results in '{self.path}', or has just done so. "
            "Give another --out, or try again when it has ended, to replace them."
        )

    def _require_replaceable(self, names: Iterable[str], ours: Iterable[str]) -> None:
        present = [name for name in names if os.path.lexists(self.path / name)]
        if foreign := [name for name in present if self._writer(name) is None]:
            raise BayesIssaError(
                f"Writing to '{self.path}' would replace {quoted(foreign, len(foreign))}, which "
                "bayes-issa did not write, or which someone has changed since. Move or delete "
                f"{'them' if foreign[1:] else 'it'}, or give another --out."
            )
        for path in (self.path / name for name in (*present, *ours)):
            os.replace(path, path)  # Windows refuses this while another program has the file open

    def _writer(self, name: str) -> str | None:
        """What stands for the command that wrote this very file."""
        path, record = self.path / name, self._recorded(name)
        return record.get(_checksum(path)) if record and path.is_file() else None

    def _record(self, name: str, path: Path | None = None) -> None:
        """Earlier checksums stay, since a swap may be undone."""
        record = self._recorded(name)
        if path:
            record[_checksum(path)] = self._names[0]
        with atomic_path(self._record_of(name)) as temporary:
            temporary.write_text(json.dumps(record), encoding="utf-8")

    def _recorded(self, name: str) -> dict[str, str]:
        try:
            return dict(json.loads(self._record_of(name).read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            return {}

    def _record_of(self, name: str) -> Path:
        return self.hidden / f"{name}.json"

    def _written_at(self) -> list[int]:
        records = filter(os.path.exists, map(self._record_of, self._names))
        return [record.stat().st_mtime_ns for record in records]


def unused_path(path: Path) -> Path:
    """The path, with a number if it needs one."""
    paths = (path.with_stem(path.stem + f"_{number}" * (number > 1)) for number in count(1))
    return next(each for each in paths if not os.path.lexists(each))


@contextmanager
def worded(folder: Path) -> Iterator[None]:
    """Turn the system's refusal into one that says what to do."""
    try:
        yield
    except OSError as error:
        own = error.filename and Path(error.filename).parent == folder
        shown = error.filename if own and os.path.isfile(error.filename) else folder
        raise BayesIssaError(
            f"Could not write to '{shown}': {error.strerror or error}. Close any program that has "
            "a result open, or give --out a folder that can be written to, on a disk with room."
        ) from error


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        checksum = hashlib.file_digest(file, "sha256")
    # A GIS keeps its edits of a GeoPackage here until it closes the file.
    if (log := path.with_name(f"{path.name}-wal")).is_file():
        checksum.update(log.read_bytes())
    return checksum.hexdigest()
