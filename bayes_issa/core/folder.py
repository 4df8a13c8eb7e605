"""A folder that commands write to: one at a time, and only over their own unchanged files."""

import errno
import hashlib
import json
import os
import secrets
import shutil
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from bayes_issa.core.atomic import sidecars, writing_to
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import FindingKind, warn

type Writer = Callable[[Path], object]

RESULTS_SET_ASIDE = FindingKind(
    "results-set-aside",
    "note",
    "run",
    "There was no record of whether anyone has changed {names}, so what was there is now in "
    "'{folder}'.",
    "Delete that if you do not need it.",
    when="Results were written into a folder of earlier ones that had no `.bayes-issa`.",
)

# In a record, in place of the writer of a file that only has the form of ours.
_UNVERIFIED = "?"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP)


class Folder:
    """The files `names` in `path`, of which the first stands for the command that writes them.

    A hidden folder there holds for each name a lock, and the checksums of what was written.
    """

    def __init__(self, path: Path, names: Sequence[str]) -> None:
        self.path, self.hidden, self._names = path, path / ".bayes-issa", names
        # Not from tempfile, whose folders on Windows pass owner-only rights to their files.
        self._scratch = self.hidden / f"{names[0]}.partial"
        self._new, self._old, self._swapped = (self._scratch / n for n in ("new", "old", "swapped"))
        self._seen = {name: self._recorded(name) for name in names}

    @property
    def has_record(self) -> bool:
        """Whether the command had been at work here before."""
        return bool(self._seen[self._names[0]])

    @contextmanager
    def claimed(
        self, writes: Sequence[str], has_our_form: Callable[[Path], bool] = lambda _: False
    ) -> Iterator[None]:
        """Keep other commands out, and refuse now what is in the way of `writes`.

        Where there is no record, a file that `has_our_form` may have been edited. It is not
        refused, but set aside when it is replaced.
        """
        with ExitStack() as locks:
            with writing_to(self.path):
                self._lock(locks)
                self._settle()
                self._clear()
                names = () if self.has_record else {*self._names, *writes}
                paths = (self.path / name for name in names if not self._recorded(name))
                alike = [path.name for path in paths if path.is_file() and has_our_form(path)]
                self._require_replaceable(writes, alike)
                for name in alike:
                    self._record(name, {_checksum(self.path / name): _UNVERIFIED})
                self._record(self._names[0], {})
            yield

    def replace(self, files: Mapping[str, Writer], outdated: Iterable[str] = ()) -> list[str]:
        """Write all files or none. Remove, and return, those of `outdated` that we wrote."""
        with writing_to(self.path):
            self._clear()
            try:
                self._write(files)
                removed, unverified = self._swap_or_rescue(list(files), outdated)
            finally:
                self._settle()
                with suppress(OSError):  # the next command tries again
                    self._clear()
        if unverified:
            warn(RESULTS_SET_ASIDE(names=quoted(unverified, len(unverified)), folder=self._aside))
        return [name for name in removed if name not in unverified]

    def _write(self, files: Mapping[str, Writer]) -> None:
        self._new.mkdir(parents=True)
        self._old.mkdir()
        try:
            for name, write in files.items():
                write(self._new / name)
        except BayesIssaError as error:
            raise BayesIssaError(str(error).replace(str(self._new), str(self.path))) from error

    def _swap_or_rescue(
        self, names: list[str], outdated: Iterable[str]
    ) -> tuple[list[str], list[str]]:
        try:
            with writing_to(self.path):
                return self._swap(names, outdated)
        except BayesIssaError as error:
            rescue = unused_path(self.path / "new_results")
            _copy_into(rescue, self._new.iterdir())
            raise BayesIssaError(f"{error} The new results are kept in '{rescue}'.") from error

    def _swap(self, names: list[str], outdated: Iterable[str]) -> tuple[list[str], list[str]]:
        """Old and new files never lie side by side. `_settle` moves the new ones in."""
        self._require_alone()
        writers = {name: self._writer(name) for name in (*names, *outdated)}
        ours = (name for name in writers if writers[name] in (self._names[0], _UNVERIFIED))
        removed = [name for name in ours if name not in names and _is_writable(self.path / name)]
        self._require_replaceable(names)
        leaving = {name: _with_sidecars(self.path / name) for name in (*names, *removed)}
        if unverified := [name for name in leaving if writers[name] == _UNVERIFIED]:
            _copy_into(self._aside, (path for name in unverified for path in leaving[name]))
        for name in names:
            self._record(name, {_checksum(self._new / name): self._names[0]})
        for paths in leaving.values():
            for path in paths:
                os.replace(path, self._old / path.name)
        self._swapped.touch()  # Windows renames no folder in which a virus scanner has a file open
        return removed, unverified

    @cached_property
    def _aside(self) -> Path:
        return unused_path(self.path / "earlier_results")

    def _settle(self) -> None:
        """Finish a swap if all old files are out of the way, and otherwise undo it."""
        for path in sorted((self._new if self._swapped.exists() else self._old).glob("*")):
            if not os.path.lexists(self.path / path.name):
                os.replace(path, self.path / path.name)

    def _clear(self) -> None:
        """The old files go first, so that they are never left without the mark of the swap."""

        def unprotect(remove: Callable[[str], object], path: str, _: BaseException) -> None:
            os.chmod(path, stat.S_IRWXU)  # Windows deletes no read-only file
            remove(path)

        for folder in filter(Path.exists, [self._old, self._scratch]):
            shutil.rmtree(folder, onexc=unprotect)

    def _lock(self, locks: ExitStack) -> None:
        self.hidden.mkdir(parents=True, exist_ok=True)
        with suppress(OSError):  # whoever shares the folder needs this one too
            shutil.copymode(self.path, self.hidden)
        try:
            for name in self._names:
                locks.enter_context(FileLock(self.hidden / f"{name}.lock", timeout=0, mode=0o666))
        except Timeout:
            raise self._busy() from None
        except (OSError, NotImplementedError) as error:
            # Some network disks have no locks. The records still let only one command finish.
            if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
                raise
        self._require_alone()

    def _require_alone(self) -> None:
        if any(self._recorded(name) != record for name, record in self._seen.items()):
            raise self._busy()

    def _busy(self) -> BayesIssaError:
        return BayesIssaError(
            f"Another command is writing these results in '{self.path}', or has just done so. "
            "Give another --out, or try again when it has ended, to replace them."
        )

    def _require_replaceable(self, names: Iterable[str], alike: Sequence[str] = ()) -> None:
        present = [name for name in names if os.path.lexists(self.path / name)]
        refusals = {
            "bayes-issa did not write, or which someone has changed since": [
                name for name in present if name not in alike and self._writer(name) is None
            ],
            "someone has made read-only": [n for n in present if not _is_writable(self.path / n)],
        }
        for reason, refused in refusals.items():
            if refused:
                raise BayesIssaError(
                    f"Writing to '{self.path}' would replace {quoted(refused, len(refused))}, "
                    f"which {reason}. Move or delete {'them' if refused[1:] else 'it'}, or give "
                    "another --out."
                )
        for path in (self.path / name for name in (*present, *alike)):
            os.replace(path, path)  # Windows refuses this while another program has the file open

    def _writer(self, name: str) -> str | None:
        """What stands for the command that wrote this very file."""
        path, record = self.path / name, self._recorded(name)
        return record.get(_checksum(path)) if record and path.is_file() else None

    def _record(self, name: str, writers: Mapping[str, str]) -> None:
        """Earlier checksums stay, since a swap may be undone. The visit shows others a change."""
        self._seen[name] = record = {**self._recorded(name), **writers}
        record["visit"] = secrets.token_hex(8)
        (temporary := self.hidden / f"{name}.new").write_text(json.dumps(record), encoding="utf-8")
        os.replace(temporary, self.hidden / f"{name}.json")

    def _recorded(self, name: str) -> dict[str, str]:
        try:
            return dict(json.loads((self.hidden / f"{name}.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}


def unused_path(path: Path) -> Path:
    """The path, with a number if it needs one."""
    paths = (path.with_stem(path.stem + f"_{number}" * (number > 1)) for number in count(1))
    return next(each for each in paths if not os.path.lexists(each))


def link_or_copy(source: Path, target: Path) -> None:
    """Give a file a second name, without needing room for it twice if the disk allows."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


def _copy_into(folder: Path, paths: Iterable[Path]) -> None:
    folder.mkdir(exist_ok=True)
    for path in paths:
        link_or_copy(path, folder / path.name)


def _with_sidecars(path: Path) -> list[Path]:
    return list(filter(Path.exists, [path, *sidecars(path)]))


def _is_writable(path: Path) -> bool:
    """By anyone, since in a shared folder a colleague's results can be replaced."""
    return bool(path.lstat().st_mode & 0o222)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        checksum = hashlib.file_digest(file, "sha256")
    # A GIS keeps its edits of a GeoPackage here until it closes the file.
    if (log := path.with_name(f"{path.name}-wal")).is_file():
        checksum.update(log.read_bytes())
    return checksum.hexdigest()
