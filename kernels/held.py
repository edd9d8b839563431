"""Records that stay in the kernels' own form between calls.

numba checks and unpacks every array of a record at each call, which adds up to a third of a small spectrum's fit.
"""

from typing import Any, Generic, TypeVar

from numba import types
from numba.experimental import structref

from .jit import kernel

_Record = TypeVar("_Record")


@structref.register
class _HeldType(types.StructRef):  # type: ignore[misc]
    pass


class Held(structref.StructRefProxy, Generic[_Record]):  # type: ignore[misc]
    """It shares the record's arrays."""

    record: _Record
    # numba asks for this at each call, and its own property would run Python to answer.
    _numba_type_ = structref.StructRefProxy._type

    def __reduce__(self) -> tuple[Any, ...]:
        return hold, (self.record,)


structref.define_proxy(Held, _HeldType, ["record"])


@kernel
def _hold(record: _Record) -> Held[_Record]:
    return Held(record)


def hold(record: _Record) -> Held[_Record]:
    held = _hold(record)
    held.record = record
    return held
