"""The numba decorators."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from .cache import CACHE_DIRECTORY

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Bytes = NDArray[np.uint8]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Samples = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering lets sums use SIMD. The flags that assume finite numbers stay off, so NaN still propagates.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def _compile(function: _Function, **options: bool) -> _Function:
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(CACHE_DIRECTORY or "")
    try:
        cached = CACHE_DIRECTORY is not None
        compiler = numba.njit(
            nogil=True, cache=cached, fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True, **options
        )
        return cast(_Function, compiler(function))
    finally:
        numba.config.CACHE_DIR = previous


def kernel(function: _Function) -> _Function:
    """Compile on first use, without the GIL, and cache on disk where that is possible."""
    return _compile(function)


def inner_kernel(function: _Function) -> _Function:
    """A kernel that allocates nothing. It skips reference counting, which costs more than a small group's fit."""
    return _compile(function, _nrt=False)


def inlined(function: _Function) -> _Function:
    """A part of other kernels, which Python does not call."""
    return _compile(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)
