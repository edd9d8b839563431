"""The little that is read from every file at once: its names, its labels and the times of its rows."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.formats import holds_results
from tofstream.sinks.archive.other_process import next_step
from tofstream.sinks.archive.reader import PART_COLUMNS, origin_of
from tofstream.sinks.archive.steady_read import read_steadily
from tofstream.sinks.archive.units import unit_attributes, unit_label

INTERVALS = "species/interval"
MODELS = "model/start"
_GROUPS = (b"species", b"model", b"peaks", b"alerts", b"guests", b"interval_guests", b"model_guests")
_HDF5_ATTRIBUTES = ("DIMENSION_LIST", "REFERENCE_LIST", "CLASS", "NAME")
# Columns that a table needs for telling which of its rows count.
_KEYS = (*PART_COLUMNS, "species/unit", "model/version", "interval_guests/row", "model_guests/row")


@dataclass(frozen=True)
class Description:
    """A dataset, as the first file that has it describes it. Dimensions go by their paths."""

    dimensions: tuple[str, ...]
    dtype: np.dtype[Any]
    attributes: dict[str, Any]

    @property
    def is_time(self) -> bool:
        return self.attributes.get("standard_name") == "time"


@dataclass
class Survey:
    """One file. `values` has its dimensions, and the few columns that tell which rows count."""

    path: Path
    attributes: dict[str, Any]
    names: frozenset[str]
    values: dict[str, NDArray[Any]]
    described: dict[str, Description]  # the datasets that were not known yet
    rate_unit: str

    @cached_property
    def origin(self) -> tuple[str, str]:
        return origin_of(self.attributes)


def as_text(values: NDArray[Any]) -> NDArray[Any]:
    """HDF5's texts as `str`. Numbers stay as they are."""
    if values.dtype.kind != "O":
        return values
    return np.array([text.decode() for text in values.ravel().tolist()], object).reshape(values.shape)


def _whole(file: Any, name: str, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Several times quicker than h5py's indexing, which counts in a year of files."""
    next_step()
    dataset = h5py.h5d.open(file.id, name.encode())
    values = np.empty(dataset.shape, dtype)
    if values.size:
        dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
    return as_text(values)


def _describe(dataset: Any) -> Description:
    attributes = {name: dataset.attrs[name] for name in dataset.attrs if name not in _HDF5_ATTRIBUTES}
    if "units" in attributes:
        attributes |= unit_attributes(unit_label(dataset))
    scales = [dataset] if dataset.is_scale else [dimension[0] for dimension in dataset.dims]
    return Description(tuple(scale.name[1:] for scale in scales), dataset.dtype, attributes)


def _links(file: Any, group: bytes) -> tuple[bytes, ...]:
    names: list[bytes] = []
    file.id.links.iterate(names.append, obj_name=group)
    return tuple(names)


@lru_cache(maxsize=16)
def _paths(root: tuple[bytes, ...], groups: tuple[tuple[bytes, tuple[bytes, ...]], ...]) -> frozenset[str]:
    """Most files have the same names, and so share one set."""
    inside = [group + b"/" + name for group, names in groups for name in names]
    return frozenset(name.decode() for name in (*root, *inside) if name not in _GROUPS)


def _names(file: Any) -> frozenset[str]:
    root = _links(file, b".")
    return _paths(root, tuple((name, _links(file, name)) for name in root if name in _GROUPS))


def _survey(file: Any, path: Path, known: dict[str, Description], dimensions: set[str]) -> Survey | None:
    if not holds_results(file):
        return None
    names = _names(file)
    new = (file[name] for name in sorted(names.difference(known)))
    # A user may have added datasets without dimensions.
    ours = [one for one in new if isinstance(one, h5py.Dataset) and (one.is_scale or "DIMENSION_LIST" in one.attrs)]
    described = {dataset.name[1:]: _describe(dataset) for dataset in ours}
    scales = names & (dimensions | {name for name, one in described.items() if one.dimensions == (name,)})
    # Times first: whatever is read later then covers at least their rows.
    first = [name for name in ("time", INTERVALS, MODELS) if name in scales]
    order = [*first, *sorted(scales.difference(first)), *(name for name in _KEYS if name in names)]
    values = {name: _whole(file, name, (described.get(name) or known[name]).dtype) for name in order}
    return Survey(path, dict(file.attrs), names, values, described, unit_label(file["ion_rate"]))


def _is_confirmed(earlier: Survey | None, later: Survey | None) -> bool:
    if earlier is None or later is None:
        return earlier is later
    return all(
        np.array_equal(values, later.values[name][: len(values)], equal_nan=values.dtype.kind == "f")
        for name, values in earlier.values.items()
    )


def survey_file(path: Path, known: dict[str, Description]) -> Survey | None:
    """None if the file holds something other than results. Damage can make it hang, so it is for an OtherProcess."""
    dimensions = {name for name, one in known.items() if one.dimensions == (name,)}
    return read_steadily(path, lambda file: _survey(file, path, known, dimensions), _is_confirmed)
