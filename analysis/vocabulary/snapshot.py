"""A saved record as plain data, so that it can outlive its process.

A record is a dataclass. Its fields' names and types are its schema, which pydantic checks on reading.
"""

from dataclasses import dataclass
from enum import Enum
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import ConfigDict, TypeAdapter

_Record = TypeVar("_Record")
# A trace of this name holds floats, so it cannot pass for an array's number.
_ARRAY_KEY = "$array"


@dataclass(frozen=True, eq=False)
class Snapshot:
    """JSON values, and the arrays that they refer to by number. It holds copies, so another thread may write it out."""

    format_version: int
    tree: dict[str, Any]
    arrays: list[NDArray[Any]]

    @classmethod
    def of(cls, record: object, format_version: int) -> "Snapshot":
        """`record` is a dataclass, or a dict of the same form."""
        arrays: list[NDArray[Any]] = []
        return cls(format_version, _plain(record, arrays), arrays)

    def read(self, kind: type[_Record]) -> _Record:
        """Raises ValueError unless the content has the schema of `kind`."""
        record: _Record = _adapter(kind).validate_python([_with_arrays(self.tree, self.arrays)])[0]  # type: ignore[arg-type]
        return record


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    # pydantic takes no settings for a dataclass itself, but hands those of a list down to it.
    return TypeAdapter(list[kind], config=ConfigDict(arbitrary_types_allowed=True, extra="forbid"))


def _plain(value: Any, arrays: list[NDArray[Any]]) -> Any:
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        arrays.append(value.copy())
        return {_ARRAY_KEY: len(arrays) - 1}
    if isinstance(value, list | tuple | set):
        return [_plain(item, arrays) for item in value]
    if isinstance(value, dict):
        return {str(key): _plain(item, arrays) for key, item in value.items()}
    return {name: _plain(getattr(value, name), arrays) for name in value.__dataclass_fields__}


def _with_arrays(node: Any, arrays: list[NDArray[Any]]) -> Any:
    if isinstance(node, list):
        return [_with_arrays(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    if isinstance(node.get(_ARRAY_KEY), int):
        return arrays[node[_ARRAY_KEY]]
    return {key: _with_arrays(item, arrays) for key, item in node.items()}
