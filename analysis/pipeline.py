"""The analysis: a spectrum in, results out. The same spectra in the same order always give the same numbers."""

from collections.abc import Callable, Iterable

import numpy as np

from ..kernels.jit import Indices
from ..kernels.resample import find_flat_tops
from .calibration.drift import Sighting
from .follower import Follower, Signal
from .intervals import Interval, Intervals
from .method import Method
from .peaks.fitter import Fit
from .records import Flag, Floats, IntervalResult, IonFlag, IonRates, Layout, Result, Spectrum, SpectrumResult
from .report import report_model
from .species.aerosol import AerosolQuantifier
from .species.ams import AmsQuantifier
from .species.quantifier import IonQuantifier, Quantifier
from .states import StateLabeller
from .tuning import Tuning

_QUANTIFIERS: dict[str, Callable[[Method], Quantifier]] = {
    "ions": IonQuantifier,
    "aerosol": AerosolQuantifier,
    "ams": AmsQuantifier,
}
_NO_IONS: Indices = np.empty(0, np.int64)
# Three equal bins at the top of a peak are no accident above this many ions in each.
_FLAT_TOP_IONS = 2000.0
_POOR_CALIBRATION_FWHM = 0.25
_PREVIEW_SECONDS = 300.0
_PREVIEW_SPECTRA = 3000


def _is_finite(cells: Floats) -> bool:
    return bool(np.abs(cells).max() < 1e25)


class Analysis:
    def __init__(self, method: Method) -> None:
        self._method = method
        self._follower = Follower(method)
        self._intervals = Intervals(method.settings.species)
        self._quantifier = _QUANTIFIERS[method.settings.species.quantifier](method)
        self._states = StateLabeller(method.settings.state)
        self._model_version = 0
        self._reported: object = None
        self._previewed = 0
        self.layout = Layout(
            ions=tuple(ion.label for ion in method.ions),
            ion_mz=np.array([ion.mz for ion in method.ions]),
            calibrants=tuple(ion.label for ion in method.calibrants),
            calibrant_mz=np.array([ion.mz for ion in method.calibrants]),
            species=self._quantifier.names,
            species_units=self._quantifier.units,
            unit_masses=method.settings.ions.unit_masses,
            extras=self._quantifier.extras,
            axes=self._quantifier.axes,
        )

    def analyse(self, spectrum: Spectrum) -> list[Result]:
        """The spectrum's row, with any interval that has ended and any new model, in order of time."""
        self.learn_if_due()
        spectrum = self._states.label(spectrum)
        signal = self._signal(spectrum)
        flags, sighting = self._follower.follow(signal)
        tuning = self._follower.tuning
        results = self._new_model(tuning, spectrum.time)
        flags |= Flag(0) if signal.units_known else Flag.UNITS_UNKNOWN
        flags |= Flag.SATURATED if spectrum.saturated else Flag(0)
        cells = tuning.cells_of(signal.samples, signal.scale) if tuning else None
        if cells is not None and not _is_finite(cells):
            flags, cells = flags | Flag.BAD_SAMPLES, None
        clipped = _NO_IONS
        if tuning is None or cells is None:
            row = self._withheld_row(spectrum, flags)
        else:
            fit = tuning.fitter.fit(cells, tuning.noise.over(spectrum.duration))
            clipped = self._clipped_ions(signal, tuning, fit)
            row = self._row(signal, flags, tuning, sighting, cells, fit, clipped)
            if sighting is not None and not self._previewed:
                tuning.remember(cells, spectrum.state, spectrum.duration, float(fit.area.sum()), clipped)
        self._previewed = max(self._previewed - 1, 0)
        before = self._intervals.close_before(spectrum)
        after = self._intervals.add(signal, row.flags, tuning, cells, clipped)
        return [*map(self._quantify, before), *results, row, *map(self._quantify, after)]

    def learn_if_due(self) -> None:
        """The slow learning. `analyse` does it first; a caller who does it in an idle moment gets the same numbers."""
        tuning = self._follower.tuning
        if tuning is not None and not self._previewed and tuning.learning_is_due:
            tuning.refresh()
            if tuning.grid_is_outgrown():
                self.start_over()

    def preview(self, spectra: Iterable[Spectrum]) -> None:
        """Learn from the first of `spectra`, which must then be given to `analyse` from their start."""
        follower = Follower(self._method)
        first: Tuning | None = None
        start: tuple[float, float] | None = None
        first_format, seconds, count = None, 0.0, 0
        for spectrum in map(StateLabeller(self._method.settings.state).label, spectra):
            signal = self._signal(spectrum)
            _, sighting = follower.follow(signal)
            if first is None and follower.tuning is not None:
                first, first_format = follower.tuning, signal.format
            if follower.tuning is not first or count == _PREVIEW_SPECTRA:
                break
            count += 1
            seconds += spectrum.duration
            if (
                first is None
                or sighting is None
                or not _is_finite(cells := first.cells_of(signal.samples, signal.scale))
            ):
                continue
            start = start or (first.drift.stretch, first.drift.offset_bins)
            fit = first.fitter.fit(cells, first.noise.over(spectrum.duration))
            first.remember(
                cells, spectrum.state, spectrum.duration, float(fit.area.sum()), self._clipped_ions(signal, first, fit)
            )
            if first.settled and seconds >= _PREVIEW_SECONDS:
                break
            if first.learning_is_due and not first.settled:
                first.refresh()
        self._follower, self._previewed = Follower(self._method, first, first_format), 0
        if first is not None:
            first.refresh(thorough=True)
            first.vouch()
            first.drift.restart(*start or (1.0, 0.0))
            self._previewed = count

    def start_over(self) -> None:
        """Forget the calibration and the model, and learn them again."""
        self._follower.start_over()
        self._previewed = 0

    def finish(self) -> list[Result]:
        """The interval that is still open."""
        return list(map(self._quantify, self._intervals.close(input_has_ended=True)))

    def _signal(self, spectrum: Spectrum) -> Signal:
        scale, digitizer = spectrum.scale, self._method.settings.digitizer
        bin_width = spectrum.bin_width or digitizer.bin_width
        if scale is None and bin_width and digitizer.single_ion_signal:
            scale = bin_width * 1e9 / digitizer.single_ion_signal
        # One read-only type, so that each kernel is compiled once. Its 24 bits are far finer than any counting noise.
        with np.errstate(over="ignore"):
            whole = spectrum.samples.sum(axis=0, dtype=np.float64) if spectrum.particle_timing else spectrum.samples
            samples = np.require(whole, np.float32, ["C", "A"]).view()
        samples.flags.writeable = False
        return Signal(spectrum, samples, float(scale or 1.0), scale is not None)

    def _new_model(self, tuning: Tuning | None, time: float) -> list[Result]:
        if tuning is None or tuning.lesson is self._reported:
            return []
        self._reported = tuning.lesson
        self._model_version += 1
        return [
            report_model(self._method, tuning.lesson, self._model_version, time, tuning.lesson_seconds, tuning.settled)
        ]

    def _clipped_ions(self, signal: Signal, tuning: Tuning, fit: Fit) -> Indices:
        placed, raw = tuning.fitter.placed, signal.spectrum.samples
        ceiling = self._method.settings.digitizer.saturation or (
            np.iinfo(raw.dtype).max if raw.dtype.kind == "u" else np.inf
        )
        floor = min(_FLAT_TOP_IONS * tuning.noise.factor / signal.scale, 0.999 * ceiling)
        tall = np.flatnonzero(fit.area > 0.3 * floor * signal.scale * placed.fwhm)
        centres = placed.centre[tall] * tuning.drift.stretch + tuning.drift.offset_bins
        return placed.ion[tall[find_flat_tops(signal.samples, centres, placed.fwhm[tall] / 2, floor, float(ceiling))]]

    def _row(
        self,
        signal: Signal,
        flags: Flag,
        tuning: Tuning,
        sighting: Sighting | None,
        cells: Floats,
        fit: Fit,
        clipped: Indices,
    ) -> SpectrumResult:
        spectrum, fitter, drift = signal.spectrum, tuning.fitter, tuning.drift
        listed, calibration = len(self._method.ions), tuning.calibration
        noise = tuning.noise.over(spectrum.duration)
        drift_variance = drift.variance_bins(fitter.placed.centre)
        ions = fitter.ion_rates(fit, noise, spectrum.duration, listed, drift_variance, drift.lasting_width_change)
        ions.flags[clipped[clipped < listed]] |= np.uint8(IonFlag.SATURATED)
        lost = fitter.placed.ion[tuning.drifted_out_of_range()]
        lost = lost[lost < listed]
        ions.rate[lost], ions.sigma[lost], ions.flags[lost] = np.nan, np.nan, IonFlag.NOT_MEASURED

        anchors, residual = tuning.lesson.anchor_set, np.full(len(self._method.calibrants), np.nan, np.float32)
        if sighting is not None:
            residual[anchors.calibrant] = (anchors.law_residual_bins + sighting.residual_bins) / anchors.bins_per_ppm
        sigma_bins = np.sqrt(anchors.law_variance + drift.variance_bins(anchors.anchors.centre))
        if (sigma_bins > _POOR_CALIBRATION_FWHM * anchors.anchors.fwhm).all() or anchors.trusted.sum() < 2:
            flags |= Flag.CALIBRATION_POOR
        flags |= Flag.SATURATED if clipped.size else Flag(0)
        flags |= Flag(0) if tuning.settled else Flag.MODEL_SETTLING
        return SpectrumResult(
            run=spectrum.run,
            seq=spectrum.seq,
            time=spectrum.time,
            duration=spectrum.duration,
            state=spectrum.state,
            flags=flags,
            calibration=(calibration.p1, calibration.p2, calibration.p3),
            calibration_sigma_ppm=float((sigma_bins / anchors.bins_per_ppm).min(initial=np.inf)),
            calibrant_residual_ppm=residual,
            model_version=self._model_version,
            ions=ions,
            unit_mass_rate=(tuning.unit_masses.sums(cells, fit) / spectrum.duration).astype(np.float32),
            aux=spectrum.aux,
        )

    def _withheld_row(self, spectrum: Spectrum, flags: Flag) -> SpectrumResult:
        return SpectrumResult(
            run=spectrum.run,
            seq=spectrum.seq,
            time=spectrum.time,
            duration=spectrum.duration,
            state=spectrum.state,
            flags=flags,
            calibration=(np.nan, np.nan, np.nan),
            calibration_sigma_ppm=np.nan,
            calibrant_residual_ppm=np.full(len(self.layout.calibrants), np.nan, np.float32),
            model_version=0,
            ions=IonRates.withheld(len(self.layout.ions)),
            unit_mass_rate=np.full(self.layout.unit_masses, np.nan, np.float32),
            aux=spectrum.aux,
        )

    def _quantify(self, interval: Interval) -> IntervalResult:
        quantities, listed = self._quantifier.quantify(interval), len(self.layout.ions)
        sample, background = interval.means.sample, interval.means.background
        missing = np.full(listed, np.nan)
        return IntervalResult(
            run=interval.run,
            seq=interval.seq,
            time=interval.time,
            duration=interval.duration,
            flags=interval.flags | quantities.flags,
            value=quantities.value,
            sigma=quantities.sigma,
            systematic_sigma=quantities.systematic_sigma,
            extras=quantities.extras,
            detection_limit=quantities.detection_limit,
            value_flags=quantities.value_flags,
            sample_seconds=sample.seconds if sample else 0.0,
            background_seconds=interval.background_seconds,
            ion_rate=sample.ion[:listed] if sample else missing,
            ion_rate_sigma=sample.ion_sigma[:listed] if sample else missing,
            ion_rate_systematic_sigma=np.sqrt(sample.ion_model_variance[:listed]) if sample else missing,
            ion_background=background.ion[:listed] if background else missing,
            ion_background_sigma=background.ion_sigma[:listed] if background else missing,
        )
