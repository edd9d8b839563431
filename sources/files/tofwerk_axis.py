"""Which bin each column of a Tofwerk file is, and the calibration that the file claims."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.mass_axis import PARAMETERS_OF_MODE, bins_from_hint
from tofstream.analysis.vocabulary.records import CalibrationHint, Floats
from tofstream.sources.stream.wire import MOST_BINS
from tofstream.sources.vendor_values import plausible_hint

from .hdf5_file import number
from .read_ahead import ReadAhead


class Axis:
    """`bins` is the length of a whole spectrum. In a cropped file, `recorded` has the stretches that hold data."""

    def __init__(self, spectra: Any, columns: int) -> None:
        self._per_write = ReadAhead(spectra["MassCalibration"]) if "MassCalibration" in spectra else None
        self._mode = int(number(spectra, "MassCalibMode")) if "MassCalibMode" in spectra.attrs else None
        count = PARAMETERS_OF_MODE.get(self._mode or 0, 2)
        self._stored = plausible_hint(
            self._mode or 0, [number(spectra, f"MassCalibration p{k + 1}") for k in range(count)]
        )
        self._stored = self._stored or plausible_hint(0, [number(spectra, f"MassCalibration {k}") for k in "ab"])

        self.bins = columns
        self._index: NDArray[np.int64] | None = None
        self.recorded: tuple[tuple[int, int], ...] | None = None
        mz = np.ravel(spectra["MassAxis"][...]).astype(np.float64) if "MassAxis" in spectra else np.empty(0)
        is_complete = mz.size == columns and columns > 16 and np.isfinite(mz).all()
        if is_complete and (np.diff(mz[columns // 2 :]) > 0).all():
            self._place_columns(mz)

    def hint(self, write: int) -> CalibrationHint | None:
        """The parameters of that write take precedence over the attributes."""
        if self._per_write is not None and write < len(self._per_write):
            row = self._per_write[write]
            parameters = [float(value) for value in (row.tolist() if row.dtype.names else row.ravel().tolist())]
            mode = self._mode
            if mode is None:
                mode = 2 if len(parameters) == 3 else 0
            return plausible_hint(mode, parameters[: PARAMETERS_OF_MODE.get(mode)]) or self._stored
        return self._stored

    def spread(self, columns: NDArray[Any]) -> NDArray[np.float32]:
        """The whole spectrum, or one for each PToF step, with zeros where the file was cropped."""
        if self._index is None:
            return columns.astype(np.float32, copy=False)
        samples = np.zeros((*columns.shape[:-1], self.bins), np.float32)
        samples[..., self._index] = columns
        return samples

    def _place_columns(self, mz: Floats) -> None:
        """The spacing of the mass axis shows its gaps, even where the stored calibration is wrong or absent."""
        root = np.sqrt(np.maximum(mz, 0.0))
        steps = np.diff(root)
        usual = float(np.median(steps))
        gaps = np.flatnonzero((steps > 1.7 * usual) & (root[:-1] > 1))
        regular = np.delete(steps, gaps)[-(mz.size // 2) :]
        index = np.arange(mz.size)
        hint = self.hint(0)
        hinted = bins_from_hint(hint, np.maximum(mz, 1e-9)) if hint else np.full(mz.size, np.nan)
        # The axis is not refreshed by a recalibration, so the two agree only roughly, or not at all.
        hinted_steps = np.diff(hinted)
        hinted_regular = np.delete(hinted_steps, gaps)[-regular.size :]
        matches_axis = np.abs(hinted_regular - 1).max() < 0.05
        if gaps.size:
            gap_bins = hinted_steps[gaps] / hinted_regular.mean() if matches_axis else steps[gaps] / regular.mean()
            jumps = np.zeros(mz.size, np.int64)
            jumps[gaps + 1] = np.round(gap_bins).astype(np.int64) - 1
            index = index + np.cumsum(jumps)
            if matches_axis and 0 < hinted[0] < MOST_BINS:
                index += round(float(hinted[0]))
            if index[-1] >= MOST_BINS:
                raise ValueError("its mass axis spans too many bins")
            self._index = index
            self.bins = int(index[-1]) + 1
            starts = index[np.append(0, gaps + 1)]
            stops = index[np.append(gaps, -1)] + 1
            self.recorded = tuple(zip(starts.tolist(), stops.tolist(), strict=True))
        if hint is None:
            self._stored = None
            if root[-2] > 1:
                self._stored = plausible_hint(0, np.polyfit(root[root > 1], index[root > 1], 1).tolist())
