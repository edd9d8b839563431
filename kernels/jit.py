"""The numba decorators."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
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

# The Python functions of all kernels that have been imported.
DEFINED: set[Callable[..., Any]] = set()


def _compile(function: _Function, **options: bool) -> _Function:
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(CACHE_DIRECTORY or "")
    try:
        cached = CACHE_DIRECTORY is not None
        compiler = numba.njit(
            nogil=True, cache=cached, fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True, **options
        )
        dispatcher = compiler(function)
    finally:
        numba.config.CACHE_DIR = previous
    _ignore_literals(dispatcher)
    DEFINED.add(function)
    return cast(_Function, dispatcher)


def _ignore_literals(dispatcher: Any) -> None:
    """numba would compile a function once more for each constant that another kernel passes to it."""
    template_for = getattr(dispatcher, "get_call_template", None)  # there is none under NUMBA_DISABLE_JIT
    if template_for is not None:
        dispatcher.get_call_template = lambda args, kws: template_for([*map(numba.types.unliteral, args)], kws)


def kernel(function: _Function) -> _Function:
    """Compile on first use, without the GIL, and cache on disk where that is possible."""
    return _compile(function)


def inner_kernel(function: _Function) -> _Function:
    """A kernel that allocates nothing. It skips reference counting, which costs more than a small group's fit."""
    return _compile(function, _nrt=False)


def part_of_kernel(function: _Function) -> _Function:
    """Python must not call it. That spares compiling the code that would unpack its arguments."""
    return _compile(function, no_cpython_wrapper=True)


def lean_part(function: _Function) -> _Function:
    """A part of other kernels that allocates nothing."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def inlined(function: _Function) -> _Function:
    """A lean part that is small, or has one caller."""
    return _compile(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)


class _Progress(event.Listener):  # type: ignore[misc]
    def __init__(self, report: Callable[[float], None]) -> None:
        self._report = report
        self._compiled: set[Callable[..., Any]] = set()

    def on_start(self, _: Any) -> None:
        pass

    def on_end(self, compilation: Any) -> None:
        self._compiled.add(compilation.data["dispatcher"].py_func)
        self._report(len(self._compiled & DEFINED) / len(DEFINED))


def reporting_progress(report: Callable[[float], None]) -> AbstractContextManager[object]:
    """Within it, `report` gets the share of the kernels that have been compiled, after each."""
    listening: AbstractContextManager[object] = event.install_listener("numba:compile", _Progress(report))
    return listening
