"""Writes that leave either the old file or the whole new one."""

import io
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayes_issa.core.errors import BayesIssaError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it into place if the block succeeds."""
    target = Path(path)
    if target.is_dir():
        raise BayesIssaError(f"'{target}' is a folder. Give the name of a file to write.")
    temporary = target.with_name(f".{target.stem}.{secrets.token_hex(4)}.partial{target.suffix}")
    with writing_to(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())  # a network disk may only now say that it is full
            os.replace(temporary, target)
            for sidecar in sidecars(target):
                sidecar.unlink()
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turn the system's refusal into one that names this file or folder, and says what to do."""
    try:
        yield
    except OSError as error:
        failed = Path(str(error.filename))
        shown = failed if failed.parent == path and os.path.isfile(failed) else path
        raise BayesIssaError(
            f"Could not write '{shown}': {error.strerror or error}. Close any program that has it "
            "open, and check that the folder can be written to and that the disk has room."
        ) from error


def sidecars(path: Path) -> list[Path]:
    """The overviews, mask and statistics that a GIS has put beside a raster, and would believe."""
    endings = (".ovr", ".ovr.aux.xml", ".aux.xml", ".msk", ".msk.ovr")
    return list(filter(os.path.isfile, (path.with_name(path.name + end) for end in endings)))


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[io.FileIO]:
    """`atomic_path` as an open file, for HDF5, which ends the process if it sees a write fail."""
    with atomic_path(path) as temporary, _PatientFile(temporary, "w+") as file:
        try:
            yield file
        finally:
            if file.failure:
                raise file.failure


class _PatientFile(io.FileIO):
    """Keeps a failure for later."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0
