"""The organic matrix and its errors as Igor text, for PMF."""

import logging
from typing import TextIO

import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.formats import SECONDS_FROM_1904_TO_1970
from tofstream.analysis.vocabulary.version import SOFTWARE_VERSION

from .means import by_option, means_of
from .selection import Selection
from .series import read_organic_spectra
from .text import ascii_line

log = logging.getLogger(__name__)

_MOST_GAPS = 0.1  # of an m/z's rows; with fewer, those rows go instead of the m/z
_NOTE_SIGNS = 150  # escaped, they still fit the 400 of an older Igor's command line


class IgorFile:
    """PMF takes no NaN and no error of zero. What is left out or changed for that is told, and noted in the wave."""

    def __init__(self, selection: Selection, average_seconds: float | None) -> None:
        series = read_organic_spectra(selection)
        remarks = series.remarks()
        slots = by_option(series, average_seconds)
        means = means_of(series, slots, series.is_valid)
        mz = np.array(series.names, int)
        is_known = np.isfinite(means.value) & np.isfinite(means.sigma)
        rows = is_known.any(axis=1)
        # The fragmentation table gives the organics nothing at some masses, which needs no word.
        is_organic = (is_known & ((means.value != 0) | (means.sigma > 0))).any(axis=0)
        columns = ((~is_known[rows]).sum(axis=0) <= _MOST_GAPS * rows.sum()) & (means.sigma > 0).any(axis=0)
        if (lost := mz[(is_organic | ~is_known.any(axis=0)) & ~columns]).size and rows.any():
            remarks.append(f"m/z {_ranges(lost.tolist())} lack values or errors, and are left out")
        rows &= is_known[:, columns].all(axis=1)
        if not rows.all():
            remarks.append(f"{(~rows).sum()} of {rows.size} rows have no whole valid spectrum, and are left out")
        columns &= (means.sigma[rows] > 0).any(axis=0)
        self._mz = mz[columns]
        self._start = slots.start[rows]
        self._value = means.value[rows][:, columns]
        self._sigma = means.sigma[rows][:, columns]
        if zeros := int((self._sigma <= 0).sum()):
            self._sigma = np.maximum(self._sigma, np.where(self._sigma > 0, self._sigma, np.inf).min(axis=0))
            remarks.append(f"{zeros} errors of zero are raised to the smallest other error of their m/z")
        for remark in remarks:
            log.warning(remark)
        if not self._value.size:
            raise UserError(f"{selection.archive.path}: this period has no valid organic spectrum")
        self._notes = [
            f"Written by tofstream {SOFTWARE_VERSION}. Times are UTC starts.",
            *(f"Applied: {line}" for line in selection.applied),
            *remarks,
        ]

    def write(self, file: TextIO) -> int:
        """Returns the number of rows."""
        file.write("IGOR\n")
        for name, matrix in (("Org_Specs", self._value), ("OrgSpecs_err", self._sigma)):
            file.write(f"WAVES/N=({matrix.shape[0]},{matrix.shape[1]}) {name}\nBEGIN\n")
            np.savetxt(file, matrix, "\t%.7g", "")
            file.write(f'END\nX SetScale/P x 0,1,"", {name}\nX SetScale d 0,0,"ug/m3", {name}\n')
        # Single precision would round a time to four minutes.
        igor_seconds = self._start + SECONDS_FROM_1904_TO_1970
        for name, wave, unit in (("amus", self._mz, ""), ("acsm_utc_time", igor_seconds, "dat")):
            file.write(f"WAVES/D {name}\nBEGIN\n")
            np.savetxt(file, wave, "\t%.14g")
            file.write(f'END\nX SetScale d 0,0,"{unit}", {name}\n')
        for note in map(ascii_line, self._notes):
            for first in range(0, len(note), _NOTE_SIGNS):
                # Igor runs these lines, so a quote must not end the text.
                text = note[first : first + _NOTE_SIGNS].replace("\\", "\\\\").replace('"', '\\"')
                file.write(f'X Note{"/NOCR" if first else ""} Org_Specs, "{text}"\n')
        return self._start.size


def _ranges(numbers: list[int]) -> str:
    """Such as "28, 229 to 300"."""
    firsts = [number for number in numbers if number - 1 not in numbers]
    lasts = [number for number in numbers if number + 1 not in numbers]
    return ", ".join(
        str(first) if first == last else f"{first} to {last}" for first, last in zip(firsts, lasts, strict=True)
    )
