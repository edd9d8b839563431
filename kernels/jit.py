"""The numba decorators, and the place where compiled kernels are kept."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Samples = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering lets sums use SIMD. The flags that assume finite numbers stay off, so NaN still propagates.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def _writable_cache_directory() -> Path | None:
    # numba misses a change in a callee that lives in another file, so the name covers every kernel source.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("tofstream", appauthor=False)
    directory = Path(root) / f"kernels-{hashlib.sha256(sources).hexdigest()[:16]}"
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError:
        return None
    return directory


CACHE_DIRECTORY = _writable_cache_directory()


def _compile(function: _Function, **options: bool) -> _Function:
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(CACHE_DIRECTORY or "")
    try:
        cached = CACHE_DIRECTORY is not None
        compiler = numba.njit(nogil=True, cache=cached, fastmath=_FAST_MATH, error_model="numpy", **options)
        return cast(_Function, compiler(function))
    finally:
        numba.config.CACHE_DIR = previous


def kernel(function: _Function) -> _Function:
    """Compile on first use, without the GIL, and cache on disk where that is possible."""
    return _compile(function)


def inner_kernel(function: _Function) -> _Function:
    """A kernel that allocates nothing. It skips reference counting, which costs more than a small group's fit."""
    return _compile(function, _nrt=False)


def is_cached() -> bool:
    return CACHE_DIRECTORY is not None and any(CACHE_DIRECTORY.rglob("*.nbi"))


def clear_cache() -> None:
    """Forget the compiled kernels on disk; a power cut can leave them unreadable."""
    if CACHE_DIRECTORY is not None:
        for entry in CACHE_DIRECTORY.iterdir():
            shutil.rmtree(entry, ignore_errors=True)
