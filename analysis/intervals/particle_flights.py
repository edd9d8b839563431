"""PToF spectra, reduced to whole masses against the particles' flight time."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.intake.signal import Signal, read_only_singles
from tofstream.analysis.model.tuning import Tuning
from tofstream.analysis.vocabulary.records import Floats, ParticleTiming


@dataclass(frozen=True, eq=False)
class ParticleFlights:
    """The PToF spectra of one interval."""

    timing: ParticleTiming
    ions: Floats  # (step, nominal mass), baseline included
    seconds: float
    noise_factor: float

    @property
    def step_edges_seconds(self) -> Floats:
        return self.timing.first + self.timing.step * (np.arange(len(self.ions) + 1) - 0.5)


def add_flights(earlier: ParticleFlights | None, signal: Signal, tuning: Tuning) -> ParticleFlights | None:
    """A change of timing starts the sum anew."""
    spectrum = signal.spectrum
    drift = tuning.drift
    unit_masses = tuning.learner.version.unit_masses
    if spectrum.particle_timing is None:
        return earlier
    rows = read_only_singles(spectrum.samples)
    ions = np.array([unit_masses.plain_sums(row, drift.stretch, drift.offset_bins, signal.scale) for row in rows])
    seconds = spectrum.duration
    if earlier is not None and earlier.timing == spectrum.particle_timing and earlier.ions.shape == ions.shape:
        ions += earlier.ions
        seconds += earlier.seconds
    return ParticleFlights(spectrum.particle_timing, ions, seconds, tuning.learner.noise.factor)
