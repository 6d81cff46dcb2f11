"""The output folder: which of its files are ours, and writing them so that a crash leaves no half."""

import errno
import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from kirchfrac.errors import InputError

SERIES, SUMMARY, CHECKPOINT, FRAMES = "series.csv", "summary.json", "checkpoint.npz", "frames"
PLOTS = ("series.png", "field.png")
FINAL = "kirchfrac-final.npz"
FIT_FILES = ("fit.json", "residuals.csv", "fit.png")
REPLACEMENT, MOVING = "kirchfrac-replacement", "moving.json"  # a folder, and a file in it

_MANIFEST, _LOCK = "kirchfrac-files.json", ".kirchfrac.lock"  # `cp out/*` must take the manifest along
_FOLDER_CONTENTS = {
    FRAMES: ("*.npz", "*.npz.partial"),
    "u.bp": ("data.*", "md.*", "mmd.*", "profiling.json"),
    REPLACEMENT: (_MANIFEST, MOVING, "*.partial"),
}
_ALL_NAMES = {SERIES, SUMMARY, CHECKPOINT, FINAL, FRAMES, REPLACEMENT, *PLOTS, *FIT_FILES, "u.xdmf", "u.h5", "u.bp"}


@contextmanager
def atomically(path: Path) -> Iterator[IO[bytes]]:
    """The file appears whole when the block ends, or stays as it was."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
        sync(path.parent)
    except OSError as error:
        error.filename = error.filename or str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, would outlast a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):  # some file systems cannot
            raise
    finally:
        os.close(descriptor)


def write_json(path: Path, content: object) -> None:
    with atomically(path) as file:
        file.write(json.dumps(content, indent=2, default=str).encode() + b"\n")


class Folder:
    """A manifest lists what a run may have written here. Nothing else is ever touched. For one rank only."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder and keep other runs out of it."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = (self.path / _LOCK).open("a")
        except OSError as error:
            raise InputError(f"Cannot write to the folder {self.path}: {error.strerror}. Choose another.") from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"Another run is writing to {self.path}. Choose another folder.") from None
            except OSError:
                pass  # some cluster file systems have no locks
            yield

    def ours(self) -> set[str]:
        """The names that an earlier run claimed, and that are there."""
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            claimed = set(json.loads((self.path / _MANIFEST).read_text())["files"]) & _ALL_NAMES
            return {name for name in claimed if (self.path / name).exists()}
        return set()

    def check(self, names: set[str], *, may_replace: bool) -> None:
        ours = self.ours()
        if foreign := sorted(name for name in names - ours if os.path.lexists(self.path / name)):
            raise InputError(
                f"{self.path} holds {', '.join(foreign)}, which kirchfrac did not write and will not replace. "
                "Move that away, or choose another folder."
            )
        if ours and not may_replace:
            raise InputError(
                f"{self.path} holds the results of an earlier run. Go on with --resume, replace them with "
                "--overwrite, or choose another folder."
            )

    def is_finished(self) -> bool:
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            return json.loads((self.path / SUMMARY).read_text())["status"] == "finished"
        return False

    def claim(self, names: set[str]) -> None:
        write_json(self.path / _MANIFEST, {"files": sorted(names | self.ours())})

    def sync_results(self) -> None:
        """Those that were not written `atomically`."""
        for name in self.ours() - {CHECKPOINT, FINAL, FRAMES}:
            for path in [*self._contents(name), self.path / name]:
                sync(path)
        sync(self.path)

    def _contents(self, name: str) -> list[Path]:
        return [file for pattern in _FOLDER_CONTENTS.get(name, ()) for file in (self.path / name).glob(pattern)]

    def remove(self, names: set[str]) -> None:
        # The summary and the checkpoint go first: they vouch for the rest.
        for name in sorted(names & self.ours(), key=lambda name: (name != SUMMARY, name != CHECKPOINT)):
            path = self.path / name
            if path.is_dir() and not path.is_symlink():
                if name == REPLACEMENT:
                    Folder(path).remove(_ALL_NAMES)
                for file in self._contents(name):
                    file.unlink()
                with suppress(OSError):  # the user has put something there
                    path.rmdir()
            else:
                path.unlink()
