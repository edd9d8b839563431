"""Makes a compressed copy of a closed archive file, and compares the two.

HDF5 may hang on a damaged file and crash on a full disk, so `Compressor` runs this as a program:

    python -m tofstream.sinks.archive.compressed_copy ORIGINAL COPY LIMIT_SECONDS
"""

import contextlib
import faulthandler
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

_MARK_NAME = "compression"
_MARK = b"shuffle and zlib, by tofstream"
_MARK_WITHIN_BYTES = 65_536
_ZLIB_LEVEL = 4
# Narrow chunks let a reader take one ion without unpacking the others.
_TABLE_CHUNK = (1024, 16)
_SERIES_CHUNK_ROWS = 16_384
# These hold addresses within one file, so they are made anew.
_SCALE_LINKS = ("DIMENSION_LIST", "REFERENCE_LIST")
_SCALE_MARKS = ("CLASS", "NAME")


def is_compressed(path: Path) -> bool:
    """Told from the first bytes, without HDF5, so that no damage can hang the caller."""
    with path.open("rb") as file:
        return _MARK in file.read(_MARK_WITHIN_BYTES)


def _members(group: Any) -> Iterator[Any]:
    """All groups and datasets below it, parents first."""
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is a link, which tofstream did not write")
        member = group[name]
        yield member
        if isinstance(member, h5py.Group):
            yield from _members(member)


def _chunks(dataset: Any) -> tuple[int, ...]:
    shape = dataset.shape
    if len(shape) == 1:
        wanted: tuple[int, ...] = (_SERIES_CHUNK_ROWS,)
    elif len(shape) == 2 and shape[0] >= _TABLE_CHUNK[0]:
        wanted = _TABLE_CHUNK
    else:
        wanted = dataset.chunks
    return tuple(max(min(most, size), 1) for most, size in zip(wanted, shape, strict=True))


def _row_blocks(dataset: Any) -> Iterator[Any]:
    """Whole chunks of the copy, so that none is compressed twice."""
    if dataset.chunks is None:
        yield ...
    elif dataset.size:
        step = dataset.chunks[0]
        yield from (slice(first, first + step) for first in range(0, len(dataset), step))


def _copy_dataset(dataset: Any, file: Any) -> Any:
    options = {}
    if dataset.chunks is not None:
        options = {"maxshape": dataset.maxshape, "chunks": _chunks(dataset)}
        # Text lies outside the chunks, and some netCDF versions refuse a filter on it.
        if dataset.dtype.kind != "O":
            options |= {"shuffle": True, "compression": "gzip", "compression_opts": _ZLIB_LEVEL}
    if dataset.id.get_create_plist().fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED:
        options["fillvalue"] = dataset.fillvalue
    copy = file.create_dataset(dataset.name, dataset.shape, dataset.dtype, **options)
    for rows in _row_blocks(copy):
        copy[rows] = dataset[rows]
    if dataset.is_scale:
        copy.make_scale(dataset.attrs.get("NAME", b"").decode())
    return copy


def _copy_attributes(member: Any, copy: Any) -> None:
    for name in member.attrs:
        if name not in _SCALE_LINKS + _SCALE_MARKS:
            copy.attrs.create(name, member.attrs[name], dtype=member.attrs.get_id(name).dtype)


def _scales(dataset: Any) -> list[list[str]]:
    return [[scale.name for scale in dimension.values()] for dimension in dataset.dims]


def write_copy(original_path: Path, copy_path: Path) -> None:
    """With the same names, shapes, types, attributes and dimension scales. It is on disk on return."""
    with (
        h5py.File(original_path, "r", locking=False) as original,
        h5py.File(copy_path, "w-", libver="earliest", locking=False) as file,
    ):
        # First, and of fixed length, so that its text lies at the head of the file.
        file.attrs[_MARK_NAME] = np.bytes_(_MARK)
        _copy_attributes(original, file)
        datasets = []
        for member in _members(original):
            if isinstance(member, h5py.Group):
                _copy_attributes(member, file.create_group(member.name))
            else:
                datasets.append((member.name, _scales(member)))
                _copy_attributes(member, _copy_dataset(member, file))
        for name, scales in datasets:
            for axis, names in enumerate(scales):
                for scale in names:
                    file[name].dims[axis].attach_scale(file[scale])
    with copy_path.open("r+b") as written:
        os.fsync(written.fileno())


def _content(values: Any) -> Any:
    """In a form that is equal only for the same bits, NaN included."""
    array = np.asarray(values)
    return array.dtype, array.shape, array.tolist() if array.dtype.kind == "O" else array.tobytes()


def _description(member: Any) -> Any:
    attributes = {name: _content(member.attrs[name]) for name in member.attrs if name not in _SCALE_LINKS}
    attributes.pop(_MARK_NAME, None)
    if isinstance(member, h5py.Group):
        return attributes, sorted(member)
    return attributes, member.shape, member.maxshape, member.dtype, _content(member.fillvalue), _scales(member)


def check_copy(original_path: Path, copy_path: Path) -> None:
    """Reads both anew, and raises ValueError unless every value and attribute is the same."""
    with h5py.File(original_path, "r", locking=False) as original, h5py.File(copy_path, "r", locking=False) as file:
        for member in (original, *_members(original)):
            copy = file[member.name]
            blocks = () if isinstance(copy, h5py.Group) else _row_blocks(copy)
            if _description(member) != _description(copy) or any(
                _content(member[rows]) != _content(copy[rows]) for rows in blocks
            ):
                raise ValueError(f"the copy differs in {member.name}")
    if not is_compressed(copy_path):
        raise ValueError("the copy lacks its mark")


def _end_with_parent() -> None:
    """The parent holds our input open, and writes nothing."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def _main(original: str, copy: str, limit_seconds: str) -> None:
    with contextlib.suppress(AttributeError, OSError):
        os.nice(19)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    # A hang in HDF5 may stop every Python thread. This timer is not one, and ends even an orphan.
    faulthandler.dump_traceback_later(float(limit_seconds), exit=True)
    try:
        write_copy(Path(original), Path(copy))
        check_copy(Path(original), Path(copy))
    except Exception as error:
        print(" ".join(str(error).split()) or type(error).__name__, flush=True)
        os._exit(1)  # after a failed write, HDF5 crashes as it cleans up


if __name__ == "__main__":
    _main(*sys.argv[1:])
