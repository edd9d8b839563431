"""One particle as an HR-SPAMS exports it: m/z and intensity of the positive spectrum, then of the negative."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import CalibrationHint, Floats, Spectrum
from tofstream.sources.tables.numbers import read_numbers

_DURATION_SECONDS = 0.001
_FEWEST_ROWS = 100
_AXIS_TOLERANCE_TH = 0.02


class ParticleFile:
    """One spectrum, with samples of shape (2, rows). Nothing is read until it is asked for.

    The export holds no time, so the file's own serves.
    """

    bins = 0

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []
        try:
            self.start_time = path.stat().st_mtime
        except OSError as error:
            raise UserError(f"{path}: cannot be read ({error.strerror}); check the path") from None
        self.end_time = self.start_time

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def __len__(self) -> int:
        return 1

    @property
    def middle_times(self) -> Floats:
        return np.array([self.start_time])

    def read(self, rows: Iterable[int]) -> Iterator[Spectrum]:
        return map(self.spectrum, rows)

    def __iter__(self) -> Iterator[Spectrum]:
        return self.read([0])

    def spectrum(self, row: int) -> Spectrum:
        table = read_numbers(self.path, 4)
        positive = self._axis(np.abs(table[:, 0]))
        negative = self._axis(np.abs(table[:, 2]))
        samples = np.ascontiguousarray(table[:, [1, 3]].T)
        return Spectrum(
            self.path.stem, 0, self.start_time, _DURATION_SECONDS, samples, hint=positive, negative_hint=negative
        )

    def _axis(self, mz: Floats) -> CalibrationHint:
        """A time-of-flight axis is a parabola in the row number, and an even one is too."""
        rows = np.flatnonzero((mz > 2) & (np.arange(mz.size) >= mz.argmin()))
        if rows.size < _FEWEST_ROWS:
            raise UserError(f"{self.path}: too few rows have an m/z; export the whole spectrum")
        parabola = np.polyfit(rows, mz[rows], 2)
        if np.abs(np.polyval(parabola, rows) - mz[rows]).max() > _AXIS_TOLERANCE_TH:
            raise UserError(
                f"{self.path}: its m/z do not rise smoothly; export every row, in order, with three decimals"
            )
        return CalibrationHint(5, tuple(parabola.tolist()))
