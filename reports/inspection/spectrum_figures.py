"""The figures at the top of the inspection page: the whole spectrum, and the main series."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tofstream.analysis.recognition.spectrum_sum import SpectrumSum
from tofstream.analysis.vocabulary.mass_axis import Calibration, bins_from_hint
from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import DEFAULT_RIE
from tofstream.reports.figures import WIDE_INCHES, label_axes, new_figure, plain

from .gathering import Inspection
from .model_figures import against_time
from .series import Series

PEAKS_LISTED = 25
_COLUMNS = 2400
_DECADES = 7
_LABELS_ACROSS = 95
_MOST_SERIES = 6
_MOST_MARKERS = 150
_STORED_MZ = np.linspace(0.3, 100.0, 20_000) ** 2


class StoredAxis:
    """The calibration that came with the spectra. It gives NaN if there is none, or none that rises."""

    def __init__(self, summed: SpectrumSum) -> None:
        hint = summed.first.hint
        bins = bins_from_hint(hint, _STORED_MZ) if hint else np.full(_STORED_MZ.size, np.nan)
        with np.errstate(invalid="ignore"):
            rising = int(np.logical_and.accumulate(np.diff(bins) > 0).sum())
        self._bins, self._mz = bins[: rising + 1], _STORED_MZ[: rising + 1]
        covered_bins = min(self._bins[-1], summed.counts.size) - max(self._bins[0], 0) if rising else 0
        self.is_usable = bool(covered_bins > 0.1 * summed.counts.size)

    def mz(self, at_bin: float) -> float:
        return float(np.interp(at_bin, self._bins, self._mz, np.nan, np.nan)) if self.is_usable else np.nan

    def bin(self, mz: float) -> float:
        return float(np.interp(mz, self._mz, self._bins, np.nan, np.nan)) if self.is_usable else np.nan


def _draw_sum(summed: SpectrumSum, title: str, x_label: str, x: Floats) -> tuple[Figure, Axes, Floats]:
    """`x` is for each bin. Each column of the picture shows its highest bin, so that no peak is lost."""
    figure = new_figure(WIDE_INCHES, 3.9)
    axes = figure.subplots()
    label_axes(axes, title, x_label, "ions in a bin" if summed.units_known else "signal in a bin")
    counts = np.where(summed.recorded, summed.counts, np.nan)
    first, last = np.flatnonzero(summed.recorded)[[0, -1]]
    starts = np.unique(np.searchsorted(x, np.linspace(x[first], x[last], _COLUMNS, endpoint=False)))
    highest = np.fmax.reduceat(counts, starts)
    positive = highest[highest > 0]
    if positive.size:
        floor = max(np.quantile(positive, 0.02) / 2, positive.max() * 10.0**-_DECADES)
        axes.set_yscale("log")
        # The room above is for the labels.
        axes.set_ylim(floor, positive.max() * max(positive.max() / floor, 10) ** 0.35)
        highest = np.maximum(highest, floor)
    axes.plot(x[starts], highest, lw=0.6)
    margin = 0.01 * (x[last] - x[first]) or 1.0
    axes.set_xlim(x[first] - margin, x[last] + margin)
    return figure, axes, counts


def _label_peaks(axes: Axes, peaks: Sequence[tuple[float, float, str]]) -> None:
    """Each is x, height and words, the strongest first. One close to a stronger is left out."""
    left, right = axes.get_xlim()
    for rank, (x, height, words) in enumerate(peaks):
        if height > 0 and all(abs(x - other) > (right - left) / _LABELS_ACROSS for other, *_ in peaks[:rank]):
            axes.annotate(
                plain(words), (x, height), (0, 3), textcoords="offset points", rotation=90, ha="center", fontsize=7
            )


def _height(counts: Floats, at_bin: float) -> float:
    return float(np.fmax.reduce(counts[max(round(at_bin) - 2, 0) : round(at_bin) + 3]))


def uncalibrated(inspection: Inspection, summed: SpectrumSum) -> Figure:
    """Against the bin, which pins need, with the stored m/z above it."""
    stored = StoredAxis(summed)
    title = f"Sum of {summed.spectra} spectra; its strongest peaks are labelled by bin"
    title += ", and the dotted lines are the calibrants sought" if stored.is_usable else ". No usable axis is stored"
    figure, axes, counts = _draw_sum(summed, title, "bin", np.arange(summed.counts.size, dtype=np.float64))
    _label_peaks(axes, [(at, _height(counts, at), f"{at:.0f}") for at in summed.peaks.bin[:PEAKS_LISTED]])
    if not stored.is_usable:
        return figure
    left, right = axes.get_xlim()
    ticks: dict[float, str] = {}
    for mz in (1, 5, 10, 20, 30, 40, 50, 60, 80, 100, 150, 200, 300, 400, 600, 800, 1000, 2000, 5000):
        if max(ticks, default=left) + (right - left) / 40 < stored.bin(mz) < right:
            ticks[stored.bin(mz)] = str(mz)
    top = axes.secondary_xaxis("top")
    top.set_xticks(list(ticks), list(ticks.values()))
    top.set_xlabel("m/z by the stored calibration")
    labelled = -np.inf
    for k in np.argsort(inspection.calibrant_mz):
        at = stored.bin(inspection.calibrant_mz[k])
        if not left < at < right:
            continue
        axes.axvline(at, color="C3", lw=0.7, ls=":")
        if at - labelled > (right - left) / _LABELS_ACROSS:
            labelled = at
            place = {"transform": axes.get_xaxis_transform(), "ha": "right", "va": "top"}
            axes.text(at, 0.99, plain(inspection.calibrants[k]), place, rotation=90, fontsize=7, color="C3")
    return figure


def calibrated(inspection: Inspection, summed: SpectrumSum) -> Figure:
    """A peak is labelled with the strongest listed ion that lies on it, or else with its m/z."""
    is_known = np.isfinite(inspection.calibration[:, 0])
    if not is_known.any():
        return uncalibrated(inspection, summed)
    # One row's, since the parameters of different rows do not mix.
    middle = (summed.first.time + summed.end_time) / 2
    law = Calibration(*inspection.calibration[is_known][np.abs(inspection.time[is_known] - middle).argmin()])
    title = f"Sum of the first {summed.spectra} spectra that calibrate, sample and background alike"
    figure, axes, counts = _draw_sum(summed, title, "m/z", law.mz(np.arange(summed.counts.size, dtype=np.float64)))
    peaks = summed.peaks
    ion_bins = law.bin(inspection.ion_mz)
    rate = np.nan_to_num(inspection.model["ion_rate"])
    labels = []
    for at, width, mz in zip(peaks.bin[:60], peaks.fwhm_bins, law.mz(peaks.bin), strict=False):
        on_it = np.where(np.abs(ion_bins - at) < 0.4 * width, rate, 0.0)
        labels.append((mz, _height(counts, at), inspection.ions[on_it.argmax()] if on_it.max() > 0 else f"{mz:.3f}"))
    _label_peaks(axes, labels)
    return figure


def _unit(inspection: Inspection, stated: str) -> str:
    return "signal/s, in an unknown unit" if stated == "ions/s" and inspection.flag_counts["units_unknown"] else stated


def whole_masses(inspection: Inspection) -> Figure:
    """For an archive, which holds no raw spectra."""
    figure = new_figure(WIDE_INCHES, 3.9)
    axes = figure.subplots()
    label_axes(
        axes, "Mean of the sample spectra, at whole masses", "m/z", _unit(inspection, inspection.series.rate_unit)
    )
    rate = inspection.series.unit_mass_rate
    seen = np.flatnonzero(rate > 0)
    if seen.size:
        floor = max(rate[seen].min() / 2, rate[seen].max() * 10.0**-_DECADES)
        axes.vlines(seen + 1, floor, rate[seen], lw=1)
        axes.set(yscale="log", ylim=(floor, 5 * rate[seen].max()))
        _label_peaks(axes, [(k + 1, rate[k], str(k + 1)) for k in seen[np.argsort(-rate[seen])][:PEAKS_LISTED]])
    return figure


def main_series(inspection: Inspection) -> list[Figure]:
    """The largest species and the strongest ions, where there are any."""
    series = inspection.series
    figures = [_largest(inspection, series.species, "The largest species, in each interval")]
    if inspection.particles is None:
        figures.append(_largest(inspection, series.ions, "The strongest ions, in each sample spectrum"))
    return [figure for figure in figures if figure is not None]


def _largest(inspection: Inspection, series: Series, title: str) -> Figure | None:
    time, values, is_flagged = series.joined()
    measured = np.flatnonzero(np.isfinite(values).any(axis=0))
    if not measured.size:
        return None
    # An aerosol's further species are parts of its main ones, or ratios.
    main = [k for k in measured if series.names[k] in DEFAULT_RIE] or list(measured)
    unit = series.units[main[0]]
    of_unit = [k for k in main if series.units[k] == unit]
    shown = sorted(of_unit, key=lambda k: -np.nanmean(values[:, k]))[:_MOST_SERIES]
    figure = new_figure()
    axes = figure.subplots()
    x = against_time(axes, inspection, title, plain(_unit(inspection, unit)), time)
    size = 4 if x.size < _MOST_MARKERS else 1.5
    for place, k in enumerate(shown):
        good = np.where(is_flagged[:, k], np.nan, values[:, k])
        axes.plot(x, good, "o", ms=size, color=f"C{place}", label=plain(series.names[k]))
        axes.plot(x[is_flagged[:, k]], values[is_flagged[:, k], k], "x", ms=size + 1, mew=0.8, color=f"C{place}")
    if is_flagged[:, shown].any():
        axes.plot([], [], "x", color="grey", label="flagged")
    means = np.nanmean(values[:, shown], axis=0)
    if means[0] > 30 * means[-1] > 0:
        axes.set_yscale("log", nonpositive="mask")
        axes.set_ylim(bottom=max(axes.get_ylim()[0], means[-1] / 1000))
    figure.legend(fontsize=8, loc="outside right center")
    return figure
