"""The forward model of an instrument with flaws. Each is off unless it is given."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.records import Floats, Singles

from . import flaws
from .instrument import Instrument, Moment, draw_peaks


@dataclass(frozen=True, eq=False)
class FlawedInstrument(Instrument):
    """The truth stays the ions that arrive, and the calibration's law with its drift. No flaw is in it."""

    bent_axis: flaws.BentAxis | None = None
    axis_jump: flaws.AxisJump | None = None
    threshold: flaws.Threshold | None = None
    compression: flaws.Compression | None = None
    ringing: flaws.Ringing | None = None
    shape_with_intensity: flaws.ShapeWithIntensity | None = None
    shape_with_mass: flaws.ShapeWithMass | None = None
    odd_ions: flaws.OddIons | None = None
    width_drift: flaws.WidthDrift | None = None
    isotope_ratios: flaws.IsotopeRatios | None = None
    wavy_baseline: flaws.WavyBaseline | None = None
    stepped_baseline: flaws.SteppedBaseline | None = None
    spikes: flaws.Spikes | None = None

    def record(self, moment: Moment, p1: float, seconds: float, random: np.random.Generator) -> Singles:
        arriving = self._arriving(moment, p1, seconds)
        counts = self.detect(arriving, seconds, random).astype(np.float64)
        if self.spikes:
            counts += self.spikes.counts(self.bins, self.duration, random)
        return self._through_electronics(counts, arriving).astype(np.float32)

    def mean_samples(self, seconds: float) -> Floats:
        """The spectrum at this time in ions for each bin, without noise, spikes, drift or a change of gain."""
        arriving = self._arriving(self.contents(seconds), self.calibration[0], seconds)
        return self._through_electronics(arriving, arriving)

    def true_peaks(self, rates: Floats) -> tuple[Floats, Floats]:
        """The m/z and ions/s of every peak, from those of `ions`: first the ions' own, then their isotopes'."""
        table = self.ion_table
        ratios = table.tied_ratio
        if self.isotope_ratios:
            ratios = ratios * self.isotope_ratios.factors(len(self.ions))[table.tied_parent]
        return np.concatenate([table.mz, table.tied_mz]), np.concatenate([rates, rates[table.tied_parent] * ratios])

    def _arriving(self, moment: Moment, p1: float, seconds: float) -> Floats:
        """Mean ions in each bin, at the detector."""
        mz, rates = self.true_peaks(moment.rates)
        width_factor, shift_ppm = self._distortions(mz, rates, seconds)
        _, p2, p3 = self.calibration
        flight = p1 * (mz * (1 + 1e-6 * shift_ppm)) ** p3
        fwhm = width_factor * flight * p3 / self.resolving_power(mz)
        areas = rates * self.duration

        counts = np.zeros(self.bins)
        if self.shape_with_mass:
            turned = np.interp(mz, self._mz_range(), [0.0, self.shape_with_mass.heaviest_share])
            counts += draw_peaks(self.shape_with_mass.heavy_shape, flight + p2, fwhm, areas * turned, self.bins)
            areas = areas * (1 - turned)
        counts += draw_peaks(self.shape, flight + p2, fwhm, areas, self.bins)

        if self.stepped_baseline:
            counts += self.stepped_baseline.shelves(counts, self.bin_width)
        counts = self.with_baseline(counts)
        if self.wavy_baseline:
            counts += self.wavy_baseline.rates(self.bins, self.bin_width) * self.duration
        return counts

    def _mz_range(self) -> tuple[float, float]:
        return float(self.ion_table.mz.min()), float(self.ion_table.mz.max())

    def _distortions(self, mz: Floats, rates: Floats, seconds: float) -> tuple[Floats, Floats]:
        """For each peak, a factor on its width and a shift in ppm."""
        width_factor = np.ones(mz.size)
        shift_ppm = np.zeros(mz.size)
        if self.bent_axis:
            shift_ppm += self.bent_axis.shift_ppm(mz, *self._mz_range())
        if self.axis_jump and seconds >= self.axis_jump.at_seconds:
            shift_ppm += self.axis_jump.ppm
        if self.width_drift:
            width_factor *= self.width_drift.factor(seconds)
        if self.shape_with_intensity:
            extent = self.shape_with_intensity.extent(rates)
            width_factor *= 1 + self.shape_with_intensity.widening * extent
            shift_ppm += self.shape_with_intensity.shift_ppm * extent
        if self.odd_ions:
            parent = np.concatenate([np.arange(len(self.ions)), self.ion_table.tied_parent])
            widening, own_shift_ppm = self.odd_ions.widening_and_shift_ppm(len(self.ions))
            width_factor *= 1 + widening[parent]
            shift_ppm += own_shift_ppm[parent]
        return width_factor, shift_ppm

    def _through_electronics(self, counts: Floats, arriving: Floats) -> Floats:
        ions_per_pulse = flaws.crowding(arriving / self.duration, self.bin_width)
        if self.threshold:
            counts = counts * self.threshold.response(ions_per_pulse)
        if self.compression:
            counts = counts * self.compression.response(ions_per_pulse)
        if self.ringing:
            counts = counts + self.ringing.echoes(counts, ions_per_pulse, self.bin_width)
        return counts
