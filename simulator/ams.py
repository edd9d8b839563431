"""A ToF-AMS: a chopper instead of a filter, and spectra against the particles' flight time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.vocabulary.records import Floats, ParticleTiming, Singles, Spectrum, State

from .aerosol import AerosolInlet
from .instrument import Instrument, Moment, Truth

_OPEN_SHARE = 0.01  # of each chopper cycle
_GAS_METRES_PER_SECOND = 694.0
_MOLECULES_PER_PICOGRAM = 6.022e23 / 62e12


def table_3_3_velocity(diameter_nm: Floats) -> Floats:
    """Hings's ammonium nitrate calibration with b held at 0.5, in m/s."""
    return 22.01 + (686 - 22.01) / (1 + (diameter_nm / 5.41) ** 0.5)


def chopped_inlet(**changes: object) -> AerosolInlet:
    """An AMS's inlet, open and closed for 5 s each. `changes` are fields of `AerosolInlet`."""
    inlet = AerosolInlet(
        ions_per_picogram=1.05e-6 * _MOLECULES_PER_PICOGRAM, half_cycle_seconds=5.0, transition_seconds=0.0
    )
    return replace(inlet, has_chopper=True, air_beam_scale=20.0, **changes)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Ams(Instrument):
    """Every so often one sample spectrum is replaced by a PToF spectrum."""

    ptof_every: int = 10
    timing: ParticleTiming = ParticleTiming(26e-6, 52e-6)  # noqa: RUF009
    steps: int = 170
    flight_metres: float = 0.395
    velocity: Callable[[Floats], Floats] = table_3_3_velocity
    # Log-normal modes of the mass: share, diameter in nm, and geometric standard deviation.
    modes: Callable[[float], list[tuple[float, float, float]]] = lambda seconds: [(1.0, 480.0, 1.5)]

    def run(self, seed: int = 0, start_time: float = 0.0, name: str = "simulation") -> Iterator[tuple[Spectrum, Truth]]:
        """As `Instrument.run`. A PToF spectrum's samples are (step, bin)."""
        random = np.random.default_rng([seed, 1])
        for spectrum, truth in super().run(seed, start_time, name):
            if self.ptof_every and spectrum.seq % self.ptof_every == 2 and spectrum.state == State.SAMPLE:
                samples = self._ptof_samples((spectrum.seq + 0.5) * self.duration, truth, random)
                yield replace(spectrum, samples=samples, particle_timing=self.timing), truth
            else:
                yield spectrum, truth

    def _arrivals(self, flight_seconds: Floats, shares: Floats) -> Floats:
        """The share of a beam that arrives in each step, blurred by the chopper's opening."""
        edges = self.timing.first + self.timing.step * (np.arange(self.steps + 1) - 0.5)
        opening = _OPEN_SHARE * self.steps * self.timing.step
        arrived = np.clip((edges[:, None] - flight_seconds) / opening + 0.5, 0, 1)
        return np.diff(arrived @ shares)

    def _particle_arrivals(self, seconds: float) -> Floats:
        """The share of the particles' mass that arrives in each step."""
        deviations = np.linspace(-4, 4, 161)
        weights = np.exp(-(deviations**2) / 2)
        arrivals = np.zeros(self.steps)
        for share, diameter_nm, spread in self.modes(seconds):
            flight_seconds = self.flight_metres / self.velocity(diameter_nm * spread**deviations)
            arrivals += self._arrivals(flight_seconds, share * weights / weights.sum())
        return arrivals

    def _ptof_samples(self, seconds: float, truth: Truth, random: np.random.Generator) -> Singles:
        assert isinstance(self.contents, AerosolInlet)
        air, vacuum = self.contents.gases
        particles = self._particle_arrivals(seconds)
        gas = self._arrivals(np.array([self.flight_metres / _GAS_METRES_PER_SECOND]), np.ones(1))
        baseline = self.baseline_per_bin_second * self.duration

        def expected(rates: Floats) -> Floats:
            return self.expected_spectrum(Moment(rates), truth.calibration[0])

        counts = np.outer(_OPEN_SHARE * particles, expected(truth.moment.rates - air - vacuum) - baseline)
        counts += np.outer(_OPEN_SHARE * gas, expected(air) - baseline) + expected(vacuum) / self.steps
        return self.detect(np.maximum(counts, 0.0), seconds, random)


def ams(inlet: AerosolInlet | None = None, high_resolution: bool = True) -> Ams:
    """An HR-ToF-AMS at a resolving power of about 2500, or a C-ToF-AMS at about 700."""
    inlet = inlet or chopped_inlet()
    if high_resolution:
        return Ams(
            ions=inlet.ions,
            contents=inlet,
            bins=50_000,
            calibration=(3400.0, -1500.0, 0.5),
            resolving_power=lambda mz: 2700 * mz / (mz + 6),
            bin_width=5e-10,
        )
    return Ams(
        ions=inlet.ions,
        contents=inlet,
        bins=12_000,
        calibration=(760.0, -1200.0, 0.5),
        resolving_power=lambda mz: 980 * mz / (mz + 27),
    )
