"""The messages between a daemon and its windows: JSON, with each array as a frame of its own.

A window asks and the daemon answers, so a window that is slow, frozen or gone costs nothing.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel

FEED_VERSION = 1

Tree = dict[str, Any]


class Question(BaseModel):
    """What the window has already, and what it shows."""

    session: str = ""  # of the daemon that gave it; another one starts with the history
    seen: dict[str, float] = {}  # as the last answer gave it
    ion: int | None = None
    fit_of: str = "sample"  # a kind of spectrum, or "rolling"


def pack(tree: Tree) -> list[Any]:
    """The frames of an answer: the JSON, and then its arrays."""
    arrays: list[Any] = []

    def describe(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if value.dtype.kind in "OU":
            return value.tolist()
        arrays.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
        return {"$frame": len(arrays), "dtype": value.dtype.str, "shape": value.shape}

    return [json.dumps(tree | {"v": FEED_VERSION}, default=describe).encode(), *arrays]


def unpack(frames: Sequence[Any]) -> Tree:
    """Raises ValueError for frames that are no answer."""

    def restore(node: Tree) -> Any:
        if "$frame" not in node:
            return node
        return np.frombuffer(frames[node["$frame"]], node["dtype"]).reshape(node["shape"])

    try:
        tree: Tree = json.loads(bytes(frames[0]), object_hook=restore)
        if tree["v"] != FEED_VERSION:
            raise ValueError("the daemon is of another version")
    except (LookupError, TypeError, RecursionError) as error:
        raise ValueError(repr(error)) from None
    return tree
