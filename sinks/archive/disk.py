"""The archive's disk: how much of it may be used, and which old files may go."""

import logging
import shutil
import time
from pathlib import Path

from tofstream.sinks.common.status import DiskSpace

from .growing_file import files_of

log = logging.getLogger(__name__)

_USUAL_RESERVE_BYTES = 200e6
_LARGEST_RESERVE_SHARE = 0.05


def disk_space(directory: Path, reserve_megabytes: float | None, earlier: DiskSpace | None) -> DiskSpace:
    """The space on the disk that holds `directory`, or will. `earlier` is the last answer."""
    existing = next(folder for folder in (directory, *directory.absolute().parents) if folder.exists())
    usage = shutil.disk_usage(existing)
    if reserve_megabytes is None:
        reserve_bytes = min(_USUAL_RESERVE_BYTES, _LARGEST_RESERVE_SHARE * usage.total)
    else:
        reserve_bytes = 1e6 * reserve_megabytes
    needed_bytes = reserve_bytes
    if earlier is not None and earlier.is_full:
        needed_bytes *= 1.2  # so that writing does not stop and start by turns
    return DiskSpace(usage.free, reserve_bytes, is_full=usage.free <= needed_bytes)


def delete_old_files(directory: Path, instrument: str, keep_days: float, rotate_seconds: float) -> None:
    """Files last written more than `keep_days` ago. As many as that time fills stay, in case the clock is wrong."""
    seconds = 86400 * keep_days
    files_kept = int(seconds / rotate_seconds) + 1
    for path in files_of(directory, instrument)[:-files_kept]:
        if path.stat().st_mtime < time.time() - seconds:
            path.unlink()
            log.info("deleted %s, which is older than %g days", path, keep_days)
