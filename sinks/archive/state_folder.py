"""What a daemon keeps for its successor, in a hidden folder of its archive."""

import errno
import hashlib
import io
import json
import logging
import os
import socket
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.snapshot import Snapshot

from .staged_file import sync_directory

log = logging.getLogger(__name__)


def replace_file(path: Path, content: bytes) -> None:
    """At any moment the file holds all of its old content, or all of the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    new = path.with_name(path.name + ".new")
    try:
        with new.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        new.replace(path)
    finally:
        new.unlink(missing_ok=True)
    sync_directory(path.parent)


def set_aside(path: Path, why: object) -> None:
    aside = path.with_name(f"{path.name}.damaged-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}")
    log.warning("%s is damaged (%s), and is set aside as %s", path, why, aside.name)
    try:
        path.replace(aside)
    except OSError as error:
        log.warning("%s cannot be renamed: %s", path, error)


def lock_or_refuse(path: Path, refusal: str) -> filelock.BaseFileLock:
    """The system frees the lock when its process ends, however that happens."""
    lock = filelock.FileLock(path, thread_local=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise UserError(refusal) from None
    except OSError as error:
        raise UserError(f"{path}: cannot be written ({error.strerror}); choose another folder") from None
    return lock


def _claim_name(directory: Path, refusal: str) -> Callable[[], None]:
    """A lock on the path itself, since one within the folder moves away with it. Returns what frees it."""
    # Two containers may each have a folder of their own at one path; their roots differ.
    name = f"{Path('/').stat().st_dev} {directory.resolve()}"
    key = f"tofstream-{hashlib.sha256(os.fsencode(name)).hexdigest()[:32]}"
    if sys.platform != "linux":
        return lock_or_refuse(Path(tempfile.gettempdir(), f"{key}.lock"), refusal).release
    # An abstract name is no file, so a private /tmp does not hide it. Nothing listens on it.
    claim = socket.socket(socket.AF_UNIX)
    try:
        claim.bind(f"\0{key}")
    except OSError as error:
        claim.close()
        if error.errno == errno.EADDRINUSE:
            raise UserError(refusal) from None
        log.warning("a second daemon is kept out only while %s keeps its name: %s", directory, error)
    return claim.close


def _npz(arrays: dict[str, NDArray[Any]]) -> bytes:
    """Measured floats hardly shrink, and trying would take most of the time, so only the rest is compressed."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as file:
        for name, array in arrays.items():
            member = io.BytesIO()
            np.save(member, array, allow_pickle=False)
            is_noise = array.dtype.kind == "f" and np.count_nonzero(array) > array.size / 2
            method = zipfile.ZIP_STORED if is_noise else zipfile.ZIP_DEFLATED
            # With no date, since the format refuses a clock that has not been set yet.
            file.writestr(zipfile.ZipInfo(f"{name}.npy"), member.getvalue(), method, compresslevel=1)
    return content.getvalue()


def state_path(archive_directory: Path) -> Path:
    return archive_directory / ".state"


class StateFolder:
    """Holding one keeps a second daemon out of the archive, even after that is renamed."""

    def __init__(self, archive_directory: Path) -> None:
        self.path = state_path(archive_directory)
        refusal = (
            f"{archive_directory}: another daemon is using this archive; stop it, or set another archive.directory"
        )
        self._free_name = _claim_name(archive_directory, refusal)
        try:
            self._lock = lock_or_refuse(self.path / "lock", refusal)
        except UserError:
            self._free_name()
            raise

    def save(self, name: str, snapshot: Snapshot) -> int:
        """Returns the size in bytes."""
        tree = json.dumps({"format_version": snapshot.format_version} | snapshot.tree)
        arrays = {f"arr_{k}": array for k, array in enumerate(snapshot.arrays)}
        content = _npz({"tree": np.frombuffer(tree.encode(), np.uint8)} | arrays)
        replace_file(self.path / f"{name}.npz", content)
        return len(content)

    def load(self, name: str, use: Callable[[Snapshot], Any]) -> Any:
        """What `use` makes of it. None if there is no such file, or if anything about it fails."""
        path = self.path / f"{name}.npz"
        if not path.exists():
            return None
        try:
            with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as file:
                tree = json.loads(file["tree"].tobytes())
                arrays = [file[f"arr_{k}"] for k in range(len(file.files) - 1)]
            return use(Snapshot(tree.pop("format_version"), tree, arrays))
        except Exception as error:  # whatever it holds, the daemon must start
            set_aside(path, error)
            return None

    def close(self) -> None:
        self._lock.release()
        self._free_name()
