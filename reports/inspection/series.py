"""The main time series of an archive, and its mean spectrum at whole masses."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tofstream.analysis.vocabulary.records import Flag, Floats, IonFlag, State, flag_names
from tofstream.kernels.jit import Mask
from tofstream.sinks.archive.reader import finished_rows, labels
from tofstream.sinks.archive.units import unit_label

_DOUBTS = int(IonFlag.UNRESOLVED | IonFlag.POOR_FIT | IonFlag.SATURATED | IonFlag.DEAD_BINS)
_ROWS_AT_ONCE = 2000


@dataclass
class Series:
    """Evenly chosen rows of one table."""

    names: list[str]
    units: list[str]
    blocks: list[tuple[Floats, Floats, Mask]] = field(default_factory=list)

    def joined(self) -> tuple[Floats, Floats, Mask]:
        """The times, and as (time, name) the values and whether each is flagged."""
        if not self.blocks:
            return np.empty(0), np.empty((0, len(self.names))), np.empty((0, len(self.names)), bool)
        time, values, is_flagged = (np.concatenate(column) for column in zip(*self.blocks, strict=True))
        return time, values, is_flagged


class MainSeries:
    """For the files that have the ions of `latest`."""

    def __init__(self, latest: Any) -> None:
        ions = labels(latest["ion"])
        self.rate_unit = unit_label(latest["ion_rate"])
        self.ions = Series(ions, [self.rate_unit] * len(ions))
        self.species = Series(labels(latest["species/name"]), labels(latest["species/unit"]))
        self.on_dead_bins = np.zeros(len(ions), bool)
        self.intervals = 0
        self.interval_flags: Counter[str] = Counter()
        self.interval_notes: Counter[str] = Counter()
        self._mass_sums = np.zeros((2, latest["unit_mass_rate"].shape[1]))  # of the rates, and their number

    @property
    def unit_mass_rate(self) -> Floats:
        """The mean of the sample spectra, from m/z 1."""
        total, count = self._mass_sums
        return np.asarray(total / np.where(count > 0, count, np.nan))

    def add(self, file: Any, most_points: int) -> None:
        """Counts one more file of the archive."""
        self._add_spectra(file, most_points)
        group = file["species"]
        rows = finished_rows(group["time"])
        if not rows.size:
            return
        flags = group["flags"][...][rows]
        self.intervals += rows.size
        for mask, count in Counter(flags.tolist()).items():
            self.interval_flags.update(dict.fromkeys(flag_names(Flag(mask)), count))
        self.interval_notes.update(note for notes in group["note"].asstr()[...][rows] for note in notes.split("; "))
        if (labels(group["name"]), labels(group["unit"])) == (self.species.names, self.species.units):
            step = math.ceil(rows.size / most_points)
            chosen = rows[::step]
            is_flagged = (group["value_flags"][...][chosen] & _DOUBTS > 0) | (flags[::step, None] > 0)
            # An interval starts on the clock, maybe long before its first spectrum.
            start = group["time"][...][chosen]
            spectra = file["time"][...][finished_rows(file["time"])]
            span = (spectra.min(), spectra.max()) if spectra.size else (-np.inf, np.inf)
            time = np.clip([start, start + group["duration"][...][chosen]], *span).mean(axis=0)
            self.species.blocks.append((time, group["value"][...][chosen], is_flagged))

    def _add_spectra(self, file: Any, most_points: int) -> None:
        rows = finished_rows(file["time"])
        for first in range(0, rows.size, _ROWS_AT_ONCE):
            some = rows[first : first + _ROWS_AT_ONCE]
            self.on_dead_bins |= (file["ion_flags"][some[0] : some[-1] + 1] & int(IonFlag.DEAD_BINS)).any(axis=0)
        rows = rows[file["state"][...][rows] == State.SAMPLE]
        if not rows.size:
            return
        chosen = rows[:: math.ceil(rows.size / most_points)]
        is_flagged = (file["ion_flags"][chosen] & _DOUBTS > 0) | (file["flags"][chosen][:, None] > 0)
        self.ions.blocks.append((file["time"][chosen], file["ion_rate"][chosen], is_flagged))
        masses = file["unit_mass_rate"][chosen]
        if masses.shape[1:] == self._mass_sums.shape[1:]:
            self._mass_sums += [np.nansum(masses, axis=0), np.isfinite(masses).sum(axis=0)]
