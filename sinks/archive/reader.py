"""Reads an archive back: one file, or all those below a folder."""

import json
import logging
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.formats import holds_results
from tofstream.analysis.vocabulary.records import NO_GUESTS, Check, Flag, GuestRates, Verdict
from tofstream.sinks.common.findings import Finding

from .damage import read_archive_texts
from .layout import FORMAT_VERSION
from .other_process import DamagedFile, OtherProcess

log = logging.getLogger(__name__)

_ROWS_AT_ONCE = 1000
PART_COLUMNS = ("species/flags", "species/sample_duration", "species/replaces_part")


def _holds_results(path: Path) -> bool:
    with h5py.File(path, "r", locking=False) as file:
        return holds_results(file)


def is_archive_file(path: Path) -> bool:
    """Whether it can be read and holds results, rather than raw spectra."""
    with OtherProcess() as other:
        try:
            return other.read(_holds_results, path)
        except DamagedFile:
            return False


def candidate_files(path: Path) -> list[Path]:
    """The file itself, or the HDF5 files below a folder. Hidden folders hold unfinished work."""
    if not path.exists():
        raise UserError(f"{path}: no such file or folder; name an archive")
    if not path.is_dir():
        return [path]
    return sorted(one for one in path.rglob("*.h5") if not any(part[0] == "." for part in one.relative_to(path).parts))


def no_archive(path: Path) -> UserError:
    """The error for a place in which no file holds results."""
    return UserError(f"{path}: holds no tofstream archive; name the folder that `run` or `process` wrote")


def _checked_start(path: Path) -> tuple[float, int] | None:
    """Its first time and when it was written, once all that could hang has been read. None if it holds no results."""
    with open_archive(path) as file:
        if not holds_results(file):
            return None
        read_archive_texts(file)
        for name in ("flags", "sample_duration"):
            file["species"][name][...]
        times = [file[name][row] for name in ("time", "species/time") if len(file[name]) for row in (0, -1)]
        return float(times[0]) if times else -np.inf, path.stat().st_mtime_ns


def archive_files(path: Path, problems: list[str] | None = None) -> list[Path]:
    """In order of their first rows. Other HDF5 files are passed over.

    A damaged one is left out, and named in `problems` or else in a warning.
    """
    starts = {}
    damage = []
    with OtherProcess() as other:
        for candidate in candidate_files(path):
            try:
                start = other.read(_checked_start, candidate)
            except DamagedFile as error:
                damage.append(str(error))
                continue
            if start is not None:
                starts[candidate] = start
    if not starts:
        raise UserError(". ".join(damage)) if damage else no_archive(path)
    if problems is not None:
        problems += damage
    else:
        for problem in damage:
            log.warning("%s. It is skipped", problem)
    return sorted(starts, key=starts.__getitem__)


@contextmanager
def open_archive(path: Path) -> Iterator[Any]:
    """An h5py file, for reading while it may still grow. What cannot be read is a UserError."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs.get("format_version", 0) > FORMAT_VERSION:
                raise UserError(f"{path}: written by a newer tofstream; upgrade to read it")
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise UserError(f"{path}: cannot be read ({error}); move it out of the archive") from None


def labels(dataset: Any) -> list[str]:
    """A dataset of text, as a list."""
    return list(dataset.asstr()[...])


def values_of(dataset: Any, rows: Any = ...) -> Any:
    """Some rows of a dataset, or all. Text comes as `str`."""
    if dataset.dtype.kind == "O":
        return dataset.asstr()[rows]
    return dataset[rows]


def read_rows(dataset: Any, rows: NDArray[np.int64]) -> Any:
    """`rows` are ascending, and at least one. HDF5 reads their whole span quicker than it picks them."""
    return dataset[rows[0] : rows[-1] + 1][rows - rows[0]]


def join_blocks(blocks: Sequence[dict[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
    """One table from several with the same columns, the rows of each after those of the last."""
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def finished_rows(times: Any) -> NDArray[np.int64]:
    """The indices of the rows that have a time. A writer that is killed, or still at work, may have others."""
    return np.flatnonzero(np.isfinite(times[...]))


def stored_guests(file: Any, table: str, row: int) -> GuestRates:
    """Those of one row of `species/` or `model/`, from the `table` "interval_guests" or "model_guests"."""
    if table not in file:
        return NO_GUESTS
    group = file[table]
    rows = group["row"]
    span = slice(bisect_left(rows, row), bisect_left(rows, row + 1))
    return GuestRates(*(group[name][span] for name in ("number", "mz", "mz_sigma", "rate", "rate_sigma")))


def stored_findings(file: Any, row: int) -> list[Finding]:
    """What the self-checks found in one row of `species/`."""
    group = file["species"]
    if "check" not in group:
        return []
    checks = map(Check, *(labels(group[name]) for name in ("check", "check_meaning", "check_units", "check_advice")))
    verdicts = map(
        Verdict,
        group["check_value"][row].tolist(),
        group["check_sigma"][row].tolist(),
        group["check_failed"][row].astype(bool).tolist(),
        values_of(group["check_action"], row),
    )
    return list(map(Finding, checks, verdicts))


def origin_of(attributes: Mapping[str, Any]) -> tuple[str, str]:
    """From a file's attributes: the instrument, and the digest of the settings if `process` wrote it."""
    return attributes["instrument"], json.loads(attributes.get("processed", "{}")).get("method", "")


def _part_columns(path: Path) -> dict[str, NDArray[Any]]:
    with open_archive(path) as file:
        return {name: file[name][...] for name in ("species/interval", *PART_COLUMNS) if name in file}


def replaced_parts(files: Iterable[tuple[Path, Mapping[str, NDArray[Any]]]]) -> dict[Path, list[int]]:
    """The rows of `species/` that do not count, in files that each come with `species/interval` and PART_COLUMNS.

    An interval may have been written as a part, and again once more of it was known. The longest counts, and of two
    that are as long, the replacement.
    """
    rivals: dict[float, list[tuple[float, Path, int]]] = defaultdict(list)
    rewritten: set[float] = set()
    for path, datasets in files:
        times = datasets["species/interval"]
        is_replacement = datasets.get("species/replaces_part", np.zeros(times.size))[: times.size] > 0
        is_part = datasets["species/flags"][: times.size] & Flag.PARTIAL_INTERVAL > 0
        seconds = np.where(is_part, datasets["species/sample_duration"][: times.size] + 1e-6 * is_replacement, np.inf)
        rewritten.update(times[is_replacement].tolist())
        for row in np.flatnonzero(is_replacement | is_part).tolist():
            rivals[times[row]].append((seconds[row], path, row))
    replaced = defaultdict(list)
    for time in rewritten:
        for _, path, row in sorted(rivals[time])[:-1]:
            replaced[path].append(row)
    return dict(replaced)


def _share_a_moment(paths: tuple[Path, Path], start: float, end: float) -> bool:
    """Whether, within the period, a spectrum of one file has its middle within a spectrum of the other."""
    spectra = []
    for path in paths:
        with open_archive(path) as file:
            times = file["time"][...]
            rows = np.flatnonzero((times >= start) & (times < end))
            rows = rows[np.argsort(times[rows])]
            spectra.append((times[rows], file["duration"][...][rows]))
    for (starts, seconds), (other_starts, other_seconds) in (spectra, spectra[::-1]):
        middles = other_starts + other_seconds / 2
        before = np.searchsorted(starts, middles, "right") - 1
        has_one_before = before >= 0
        ends = starts + seconds
        if (middles[has_one_before] <= ends[before[has_one_before]]).any():
            return True
    return False


class Archive:
    """One file, or all below a folder.

    `table` is "" for the spectra and "species/" for the intervals. `start` and `end` are Unix seconds.
    Damaged files are skipped, and named in `problems`, which may grow while rows are read.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.problems: list[str] = []
        self.files = archive_files(path, self.problems)

    @cached_property
    def _replaced_parts(self) -> dict[Path, list[int]]:
        return replaced_parts((path, _part_columns(path)) for path in self.files)

    @cached_property
    def _rivals(self) -> list[tuple[Path, Path]]:
        """Files of different origin whose times overlap."""
        spans = []
        for path in self.files:
            with open_archive(path) as file:
                if len(file["time"]):
                    spans.append((file["time"][0], file["time"][-1], origin_of(file.attrs), path))
        spans.sort(key=lambda span: span[0])
        return [
            (path, later)
            for k, (_, last, origin, path) in enumerate(spans)
            for first, _, other, later in spans[k + 1 :]
            if first <= last and other != origin
        ]

    def doubling(self, start: float, end: float) -> str | None:
        """Words for the user if two instruments, or two analyses of one, hold the same moment of this period."""
        for one, other in (paths for paths in self._rivals if _share_a_moment(paths, start, end)):
            return f"{one} and {other} hold the same time, from two instruments or with other settings"
        return None

    def refuse_doubling(self, start: float, end: float) -> None:
        """Raises UserError if `doubling` finds any, as a mean would blend the two."""
        words = self.doubling(start, end)
        if words:
            raise UserError(f"{words}; give each its own folder")

    def settings(self) -> dict[str, Any]:
        """The station's settings, as the latest file has them."""
        with open_archive(self.files[-1]) as file:
            return dict(json.loads(file.attrs["settings"]))

    def units(self, file: Any) -> list[str]:
        """Of an open file's species, as `blocks` gives them."""
        return labels(file["species/unit"])

    def aerosol_of(self, file: Any) -> dict[str, Any]:
        """The section `[aerosol]` behind the values that `blocks` gives for an open file."""
        return dict(json.loads(file.attrs["settings"])["aerosol"])

    def fixed(self, name: str) -> NDArray[Any]:
        """A whole dataset of the latest file, such as `ion_mz`."""
        with open_archive(self.files[-1]) as file:
            return np.asarray(file[name][...])

    def blocks(
        self, table: str, names: Sequence[str], start: float, end: float, optional: Sequence[str] = ()
    ) -> Iterator[tuple[Any, dict[str, NDArray[Any]]]]:
        """The rows that start within a period, a bounded number at a time, each with its open file.

        The column "row" gives their places in that file.
        """
        for path in self.files:
            replaced = np.array(self._replaced_parts.get(path, []) if table else [], int)
            try:
                with open_archive(path) as file:
                    times = file[table + "time"][...]
                    if not all(table + name in file for name in names):
                        continue
                    present = [name for name in {"time", "duration", *names, *optional} if table + name in file]
                    wanted = np.setdiff1d(np.flatnonzero((times >= start) & (times < end)), replaced)
                    for first in range(0, len(wanted), _ROWS_AT_ONCE):
                        rows = wanted[first : first + _ROWS_AT_ONCE]
                        yield file, {name: read_rows(file[table + name], rows) for name in present} | {"row": rows}
            except UserError as error:
                if str(error) not in self.problems:
                    self.problems.append(str(error))

    def trace_mean(self, name: str, start: float, end: float) -> float:
        """Of an auxiliary trace, over the spectra that start within a period. NaN if none has it."""
        readings = [np.empty(0)]
        for file, block in self.blocks("", ["aux_value"], start, end):
            readings += [block["aux_value"][:, k] for k, label in enumerate(labels(file["aux"])) if label == name]
        values = np.concatenate(readings)
        finite = values[np.isfinite(values)]
        return float(finite.mean()) if finite.size else np.nan

    def rows(self, table: str, names: Sequence[str], start: float, end: float) -> dict[str, NDArray[Any]]:
        """The rows that lie wholly within a short period; empty if there are none."""
        self.refuse_doubling(start, end)
        blocks = [block for _, block in self.blocks(table, names, start - 1e-3, end)]
        if len({block[name].shape[1:] for block in blocks for name in names[-1:]}) > 1:
            raise UserError(f"{self.path}: its settings change within this period; choose another")
        if not blocks:
            return {}
        joined = join_blocks(blocks)
        inside = joined["time"] + joined["duration"] <= end + 1e-3
        if not inside.any():
            return {}
        return {name: column[inside] for name, column in joined.items()}
