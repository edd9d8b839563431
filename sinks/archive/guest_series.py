"""The guests' rates in each spectrum: one column for each guest that a file has seen."""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.records import GuestRates

from .growing_file import append_rows, write_block

# A chunk is stored only once it is written, so the columns of guests that have left take no more space.
CHUNK_SPECTRA = 128
CHUNK_GUESTS = 32
_MOST_GUESTS_IN_A_FILE = 8000


class GuestSeries:
    """Appends to the datasets of `guests/`: `guest` and `mz` are (guest), and `rate` and `rate_sigma` (time, guest)."""

    def __init__(self, group: Any) -> None:
        self._numbers = group["guest"]
        self._mz = group["mz"]
        self._rate = group["rate"]
        self._sigma = group["rate_sigma"]
        self._spectra = 0
        self._columns: dict[tuple[int, int], int] = {}

    @property
    def is_crowded(self) -> bool:
        """So many guests have come and gone that it is time for a new file."""
        return len(self._columns) >= _MOST_GUESTS_IN_A_FILE

    def append(self, spectra: Sequence[GuestRates]) -> None:
        """One row for each spectrum, NaN for the guests that were not fitted in it."""
        for _, with_same_guests in groupby(spectra, lambda guests: guests.number.tobytes()):
            rows = list(with_same_guests)
            columns = self._columns_of(rows[0])
            self._write(self._rate, columns, np.array([guests.rate for guests in rows]))
            self._write(self._sigma, columns, np.array([guests.sigma for guests in rows]))
            self._spectra += len(rows)

    def _columns_of(self, guests: GuestRates) -> NDArray[np.int64]:
        """A newcomer gets the next column."""
        known = len(self._columns)
        # A guest may join just where another once did, and so share its number.
        namesakes: Counter[int] = Counter()
        places = []
        for number in guests.number.tolist():
            places.append(self._columns.setdefault((number, namesakes[number]), len(self._columns)))
            namesakes[number] += 1
        columns = np.array(places, np.int64)
        is_new = columns >= known
        if is_new.any():
            append_rows(self._numbers, guests.number[is_new])
            append_rows(self._mz, guests.mz[is_new])
        return columns

    def _write(self, dataset: Any, columns: NDArray[np.int64], values: NDArray[Any]) -> None:
        width = len(self._columns)
        dataset.id.set_extent((self._spectra + len(values), width))
        chunks = columns // CHUNK_GUESTS
        for chunk in np.unique(chunks).tolist():
            first = chunk * CHUNK_GUESTS
            inside = chunks == chunk
            block = np.full((len(values), min(CHUNK_GUESTS, width - first)), np.nan, np.float32)
            block[:, columns[inside] - first] = values[:, inside]
            write_block(dataset, (self._spectra, first), block)
