"""The archive's disk: how much of it may be used, and which old files may go."""

import logging
import shutil
import time
from pathlib import Path

from tofstream.sinks.common.status import DiskSpace

from .growing_file import files_of

log = logging.getLogger(__name__)

_USUAL_RESERVE_BYTES, _LARGEST_RESERVE_SHARE = 200e6, 0.05


def disk_space(directory: Path, reserve_megabytes: float | None, earlier: DiskSpace | None) -> DiskSpace:
    usage = shutil.disk_usage(next(folder for folder in (directory, *directory.absolute().parents) if folder.exists()))
    usual = min(_USUAL_RESERVE_BYTES, _LARGEST_RESERVE_SHARE * usage.total)
    reserve = usual if reserve_megabytes is None else 1e6 * reserve_megabytes
    return DiskSpace(usage.free, reserve, usage.free <= reserve * (1.2 if earlier and earlier.is_full else 1.0))


def delete_old_files(directory: Path, instrument: str, keep_days: float, rotate_seconds: float) -> None:
    """Files last written more than `keep_days` ago. As many as that time fills stay, in case the clock is wrong."""
    seconds = 86400 * keep_days
    for path in files_of(directory, instrument)[: -int(seconds / rotate_seconds) - 1]:
        if path.stat().st_mtime < time.time() - seconds:
            path.unlink()
            log.info("deleted %s, which is older than %g days", path, keep_days)
