"""The place where compiled kernels are kept, and a seal that shows them to be complete and undamaged."""

import contextlib
import hashlib
import os
import shutil
import sys
import tempfile
import zlib
from pathlib import Path

import llvmlite.binding
import numba
import platformdirs

_SOURCES = sorted(Path(__file__).parent.rglob("*.py"))


def _writable_cache_directory() -> Path | None:
    # numba misses a change in a callee that lives in another file, so the name covers every kernel source.
    sources = b"".join(path.read_bytes() for path in _SOURCES)
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("tofstream", appauthor=False)
    directory = Path(root) / f"kernels-{hashlib.sha256(sources).hexdigest()[:16]}"
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError:
        return None
    return directory


CACHE_DIRECTORY = _writable_cache_directory()


def _seal_of(directory: Path) -> tuple[Path, str]:
    """Its name covers all that makes numba compile again, and its content the files."""
    processor = llvmlite.binding.get_host_cpu_name()
    situation = sys.version, numba.__version__, processor, [(path, path.stat().st_mtime) for path in _SOURCES]
    files = sorted(directory.glob("*/*.nb[ic]"))
    checksums = " ".join(str(zlib.crc32(path.read_bytes())) for path in files)
    return directory / f"seal-{hashlib.sha256(repr(situation).encode()).hexdigest()[:16]}", checksums


def is_sealed() -> bool:
    with contextlib.suppress(OSError):
        if CACHE_DIRECTORY is not None:
            path, checksums = _seal_of(CACHE_DIRECTORY)
            return path.read_bytes() == checksums.encode()
    return False


def seal() -> None:
    with contextlib.suppress(OSError):
        if CACHE_DIRECTORY is not None:
            path, checksums = _seal_of(CACHE_DIRECTORY)
            path.write_bytes(checksums.encode())


def clear_cache() -> None:
    """Forget the compiled kernels on disk; a power cut can leave them unreadable."""
    if CACHE_DIRECTORY is not None:
        for entry in CACHE_DIRECTORY.iterdir():
            shutil.rmtree(entry, ignore_errors=True)
