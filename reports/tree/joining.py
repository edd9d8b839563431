"""Where each file's rows and labels go in the joined dimensions."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Indices = range | NDArray[np.int64]  # a range where possible, since a year has 30 million rows


@dataclass(frozen=True)
class Placement:
    """A file's entry `stored[k]` is the joined entry `joined[k]`. The joined ones ascend."""

    stored: Indices
    joined: Indices

    def stored_of(self, wanted: Indices) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Of ascending joined entries, those that this file has: their places in `wanted`, and in the file."""
        if not len(self.joined):
            return np.empty(0, np.int64), np.empty(0, np.int64)
        first, stop = (_count_below(wanted, end) for end in (self.joined[0], self.joined[-1] + 1))
        near = as_array(wanted[first:stop])
        if not near.size:
            return near, near
        joined = as_array(self.joined)
        places = np.searchsorted(joined, near)
        is_here = joined[places] == near
        return first + np.flatnonzero(is_here), as_array(self.stored)[places[is_here]]

    def joined_of(self, stored: NDArray[Any]) -> NDArray[np.int64]:
        """-1 for an entry that was left out."""
        own = as_array(self.stored)
        table = np.full(max(own.max(initial=0), stored.max(initial=0)) + 1, -1)
        table[own] = as_array(self.joined)
        return np.where(stored < 0, -1, table[np.maximum(stored, 0)])


@dataclass(frozen=True)
class Dimension:
    """Its coordinate, and the placement of each file that has a share, by the file's number."""

    values: NDArray[Any]
    placements: dict[int, Placement]


def as_array(indices: Indices) -> NDArray[np.int64]:
    return np.arange(indices.start, indices.stop, indices.step) if isinstance(indices, range) else indices


def _count_below(indices: Indices, limit: Any) -> int:
    if isinstance(indices, range):
        return len(range(indices.start, min(indices.stop, int(limit)), indices.step))
    return int(np.searchsorted(indices, limit))


def _compact(indices: NDArray[np.int64]) -> Indices:
    if indices.size and (np.diff(indices) == 1).all():
        return range(int(indices[0]), int(indices[-1]) + 1)
    return indices


def as_datetimes(unix_seconds: NDArray[Any]) -> NDArray[np.datetime64]:
    """To the microsecond, which is about what the stored numbers resolve."""
    nanoseconds: NDArray[np.int64] = 1000 * np.rint(1e6 * unix_seconds).astype(np.int64)
    return nanoseconds.view("datetime64[ns]")


class RowJoiner:
    """Takes one table's rows file by file, and puts them in order of time without a second copy of the times."""

    def __init__(self) -> None:
        self._times = bytearray()
        self._stored: dict[int, Indices] = {}

    def add(self, file_number: int, unix_seconds: NDArray[Any], is_wanted: NDArray[np.bool_]) -> None:
        rows = np.flatnonzero(is_wanted)
        if rows.size:
            times = unix_seconds[rows]
            if (times[1:] < times[:-1]).any():
                order = np.argsort(times, kind="stable")
                rows, times = rows[order], times[order]
            self._times += as_datetimes(times).view(np.uint8).data
            self._stored[file_number] = _compact(rows)

    def join(self) -> Dimension:
        times = np.frombuffer(self._times, "datetime64[ns]")
        numbers = list(self._stored)
        borders = np.cumsum([0, *map(len, self._stored.values())])
        latest_so_far = np.maximum.accumulate(times[borders[1:] - 1])
        earliest_to_come = np.minimum.accumulate(times[borders[:-1]][::-1])[::-1]
        cuts = (1 + np.flatnonzero(latest_so_far[:-1] <= earliest_to_come[1:])).tolist()
        placements = {}
        # Only files whose times overlap need sorting together.
        for first, stop in pairwise([0, *cuts, len(numbers)]):
            low, high = int(borders[first]), int(borders[stop])
            places: Indices = range(low, high)
            if stop - first > 1:
                order = np.argsort(times[low:high], kind="stable")
                times[low:high] = times[low:high][order]
                places = np.empty_like(order)
                places[order] = np.arange(low, high)
            for k in range(first, stop):
                own = places[borders[k] - low : borders[k + 1] - low]
                placements[numbers[k]] = Placement(
                    self._stored[numbers[k]], own if isinstance(own, range) else _compact(own)
                )
        return Dimension(times, placements)


def _numbered(labels: Sequence[Hashable]) -> list[tuple[Any, int]]:
    """Two guests of one file may share a number, and must not share a column."""
    seen: Counter[Hashable] = Counter()
    keys = []
    for label in labels:
        keys.append((label, seen[label]))
        seen[label] += 1
    return keys


def join_labels(labels: dict[int, NDArray[Any]], dtype: np.dtype[Any]) -> Dimension:
    """Texts in the order of the newest file, followed by those that it lacks. Numbers ascend."""
    lists = {number: tuple(values.tolist()) for number, values in labels.items()}
    keys = {one: _numbered(one) for one in dict.fromkeys(reversed(lists.values()))}
    union = list(dict.fromkeys(key for its_keys in keys.values() for key in its_keys))
    if dtype.kind != "O":
        union.sort()
    place_of = {key: place for place, key in enumerate(union)}
    placements = {}
    for one, its_keys in keys.items():
        places = np.array([place_of[key] for key in its_keys], np.int64)
        order = np.argsort(places)
        placements[one] = Placement(_compact(order), _compact(places[order]))
    values = np.array([label for label, _ in union], dtype)
    return Dimension(values, {number: placements[one] for number, one in lists.items()})


def named_by_unit(names: dict[int, NDArray[Any]], units: dict[int, NDArray[Any]]) -> dict[int, NDArray[Any]]:
    """A species whose unit changes becomes one for each unit, such as "HNO3 (ppt)", so that the two never blend."""
    units_of = defaultdict(set)
    for number, its_names in names.items():
        for name, unit in zip(its_names, units[number], strict=True):
            units_of[name].add(unit)
    return {
        number: np.array(
            [
                name if len(units_of[name]) == 1 else f"{name} ({unit})"
                for name, unit in zip(its_names, units[number], strict=True)
            ],
            object,
        )
        for number, its_names in names.items()
    }
