"""One dataset across all files, read only as far as it is indexed."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from tofstream.analysis.vocabulary.records import IonFlag
from tofstream.sinks.archive.damage import vetting
from tofstream.sinks.archive.steady_read import read_steadily

from .joining import Indices, Placement, as_datetimes
from .plan import GUEST_TABLES, Plan
from .survey import as_text

if TYPE_CHECKING:  # it brings the whole analysis, which is slow to load
    from tofstream.sinks.archive.recalibrated import StationCalibration

_BLOCK_BYTES = 16_000_000
# Datasets whose values are places in a dimension of their own file.
_POINTERS = {"model/fit_component_ion": "ion"} | {
    table.partition("/")[0] + "/row": target for table, target in GUEST_TABLES.items()
}


def _read_entries(
    file: Any, name: str, entries: list[NDArray[np.int64]], calibration: "StationCalibration | None"
) -> NDArray[Any]:
    """HDF5 reads a whole span quicker than it picks from it, so spans are read, of a bounded size."""
    dataset = file[name]
    rows, *others = entries
    spans = [slice(int(one.min()), int(one.max()) + 1) for one in others]
    row_bytes = dataset.dtype.itemsize * int(np.prod([span.stop - span.start for span in spans]))
    blocks = rows // max(_BLOCK_BYTES // row_bytes, 1)
    values = np.empty([one.size for one in entries], dataset.dtype)
    for block in np.unique(blocks):
        inside = np.flatnonzero(blocks == block)
        low, high = int(rows[inside].min()), int(rows[inside].max()) + 1
        within = [one - span.start for one, span in zip(others, spans, strict=True)]
        if calibration is not None and calibration.changes(name):
            span = calibration.column(file, name, slice(low, high))[(slice(None), *spans)]
        else:
            span = dataset[(slice(low, high), *spans)]
        values[inside] = span[np.ix_(rows[inside] - low, *within)]
    return as_text(values)


def _are_equal(earlier: NDArray[Any], later: NDArray[Any]) -> bool:
    return np.array_equal(earlier, later, equal_nan=earlier.dtype.kind == "f")


def _ascending(key: Any, size: int) -> tuple[Indices, Any]:
    """The entries that one axis's key needs, and the index that gives the key's own order from those."""
    if isinstance(key, slice):
        entries = range(size)[key]
        return (entries, slice(None)) if entries.step > 0 else (entries[::-1], slice(None, None, -1))
    unique, inverse = np.unique(np.asarray(key, np.int64) % size, return_inverse=True)
    return unique, inverse if np.ndim(key) else 0


class JoinedArray(BackendArray):
    """It keeps no file open, so files may grow, or be compressed, between two reads."""

    def __init__(self, plan: Plan, name: str) -> None:
        description = plan.datasets[name]
        dimensions = [plan.dimensions[dimension] for dimension in description.dimensions]
        self._name = name
        self._calibration = plan.calibration
        self._vetted = plan.vetted
        self._is_time = description.is_time
        self._targets = plan.dimensions[_POINTERS[name]].placements if name in _POINTERS else None
        # Of two files that describe the same label, the newer one comes last and counts.
        self._sources = [
            (number, survey.path, [dimension.placements[number] for dimension in dimensions])
            for number, survey in plan.files.items()
            if name in survey.names and all(number in dimension.placements for dimension in dimensions)
        ]
        self.shape = tuple(len(dimension.values) for dimension in dimensions)
        self.dtype, self._missing = self._type_and_filler(description.dtype, description.attributes)

    def _type_and_filler(self, stored: np.dtype[Any], attributes: dict[str, Any]) -> tuple[np.dtype[Any], Any]:
        if self._is_time:
            return np.dtype("datetime64[ns]"), np.datetime64("NaT", "ns")
        if stored.kind == "O":
            return np.dtype(object), ""
        if stored.kind == "f":
            return stored, np.nan
        if str(attributes.get("flag_meanings")).startswith("not_measured"):
            return stored, int(IonFlag.NOT_MEASURED)
        stored_size = sum(np.prod([len(one.joined) for one in placements]) for *_, placements in self._sources)
        # A zero in a gap would pass for "valid".
        return (stored, 0) if stored_size >= np.prod(self.shape) else (np.dtype(np.float64), np.nan)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, keys: tuple[Any, ...]) -> NDArray[Any]:
        wanted, orders = zip(*map(_ascending, keys, self.shape), strict=True)
        values = np.full([len(one) for one in wanted], self._missing, self.dtype)
        with vetting() as vet:
            for number, path, placements in self._sources:
                places, entries = zip(*map(Placement.stored_of, placements, wanted), strict=True)
                if not all(one.size for one in entries):
                    continue
                # HDF5 can hang on damaged texts. Numbers can only fail.
                if self.dtype.kind == "O" and path not in self._vetted:
                    vet(path)
                    self._vetted.add(path)
                read = partial(_read_entries, name=self._name, entries=list(entries), calibration=self._calibration)
                found = read_steadily(path, read, _are_equal)
                if self._targets is not None:
                    found = self._targets[number].joined_of(found)
                values[np.ix_(*places)] = as_datetimes(found) if self._is_time else found
        for axis in reversed(range(len(orders))):
            values = values[(*[slice(None)] * axis, orders[axis], ...)]
        return values
