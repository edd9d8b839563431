"""The analysis of single particles. The species are the counts of each class in an interval."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from tofstream.analysis.intake.order import Order, SavedOrder
from tofstream.analysis.method.method import Method
from tofstream.analysis.model.latest import LatestSpectrum
from tofstream.analysis.vocabulary.records import Axis, Extra, Flag, Floats, IntervalResult, Result, Spectrum, State

from .art2a import Art2a, SavedClasses
from .particle import Particle, ParticleReader

_PREVIEW_PARTICLES = 1000
_PREVIEW_PASSES = 20


@dataclass
class ParticleSums:
    """The open interval."""

    number: int
    first_time: float
    last_run: str
    last_seq: int
    counts: Floats
    ions: Floats  # particles, sum and sum of squares, for each ion
    spectra: Floats
    flags: Flag = field(default=Flag(0))


@dataclass(frozen=True, eq=False)
class SavedParticles:
    classes: SavedClasses
    open_interval: ParticleSums | None
    started: bool
    order: SavedOrder
    ceilings: tuple[float, float] = (0.0, 0.0)  # at which each polarity clips; 0 while none is known


class ParticleAnalysis:
    """The Analyser for spectra of single particles, which share no model."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self._reader = ParticleReader(method)
        self._classes = Art2a(method.settings.particles, self._reader.features)
        self._open: ParticleSums | None = None
        self.latest_spectra: dict[str, LatestSpectrum] = {}
        self._started = False
        self._order = Order()
        classes = tuple(f"class_{k + 1}" for k in range(method.settings.particles.classes))
        names = (*classes, "unclassified", "uncalibrated")
        edges = self._reader.edges_mz
        axes = (
            Axis("polarity", ("+", "-"), "polarity"),
            Axis("mz", (edges[1:] + edges[:-1]) / 2, "calibrated mass-to-charge ratio", "Th"),
            Axis("class", classes, "class of particles"),
        )
        extras = (
            Extra("average_spectrum", "f4", "mean signal of the calibrated particles", None, ("polarity", "mz")),
            Extra(
                "class_spectrum",
                "f4",
                "each class's weights, summed over nominal masses",
                "1",
                ("class", "polarity", "unit_mass"),
            ),
        )
        self.layout = method.layout(names, ("particles",) * len(names), extras, axes, rate_unit="1")

    def save(self) -> SavedParticles:
        positive, negative = self._reader.ceilings.learned
        return SavedParticles(self._classes.save(), self._open, self._started, self._order.save(), (positive, negative))

    def restore(self, saved: SavedParticles) -> None:
        self._classes.restore(saved.classes)
        self._open = saved.open_interval
        self._started = saved.started
        self._order.restore(saved.order)
        self._reader.ceilings.learned = list(saved.ceilings)

    def analyse(self, spectrum: Spectrum, show_early: object = None) -> list[Result]:
        """The particle's row, after the interval that it closes, if any. That is quick, so no row is shown early."""
        number = math.floor(spectrum.time / self._method.settings.species.interval)
        particle = self._reader.read(spectrum)
        row = replace(particle.row, flags=particle.row.flags | self._order.flags_of(spectrum))
        if self._order.is_straggler:
            return [row]
        results = self._close() if self._open is not None and self._open.number != number else []
        if spectrum.state != State.SAMPLE:
            return [*results, row]
        place = self._classify(particle)
        if particle.spectra is not None:
            self._keep_as_latest(spectrum.time, particle.spectra)
        self._count(spectrum, number, particle, place)
        return [*results, replace(row, category=self.layout.species[place])]

    def _classify(self, particle: Particle) -> int:
        """The particle's place among the species."""
        features = particle.features
        if features is None:
            return self.layout.species.index("uncalibrated")
        found = self._classes.classify(features)
        return self.layout.species.index("unclassified") if found is None else found

    def _keep_as_latest(self, time: float, spectra: Floats) -> None:
        edges = self._reader.edges_mz
        step = edges[1] - edges[0]
        linear_law = (1 / step, -edges[0] / step - 0.5, 1.0)
        for polarity, samples in zip(("positive", "negative"), spectra, strict=True):
            self.latest_spectra[polarity] = LatestSpectrum(time, samples, 1.0, linear_law)

    def _count(self, spectrum: Spectrum, number: int, particle: Particle, place: int) -> None:
        if self._open is None:
            self._open = ParticleSums(
                number=number,
                first_time=spectrum.time,
                last_run=spectrum.run,
                last_seq=spectrum.seq,
                counts=np.zeros(len(self.layout.species)),
                ions=np.zeros((3, len(self.layout.ions))),
                spectra=np.zeros((2, self._reader.edges_mz.size - 1)),
                # Particles come at random, so only the first and the last interval are known to be incomplete.
                flags=Flag(0) if self._started else Flag.PARTIAL_INTERVAL,
            )
            self._started = True
        sums = self._open
        area = particle.row.ions.rate.astype(np.float64)
        sums.last_run = spectrum.run
        sums.last_seq = spectrum.seq
        sums.counts[place] += 1
        sums.flags |= particle.row.flags & (Flag.SATURATED | Flag.CALIBRATION_POOR)
        if particle.spectra is not None:
            sums.ions += np.nan_to_num([np.isfinite(area), area, area**2])
            sums.spectra += particle.spectra

    def learn_if_due(self) -> None:
        """The classes learn from each particle as it comes."""

    def start_over(self) -> None:
        """Each particle is calibrated on its own, so there is nothing to forget."""

    def preview(self, spectra: Iterable[Spectrum]) -> None:
        """The paper's passes, over the first particles, so that a class has its number from its first member."""
        particles = (self._reader.read(spectrum).features for spectrum in islice(spectra, _PREVIEW_PARTICLES))
        features = [one for one in particles if one is not None]
        random = np.random.default_rng(0)
        # Numbers go to clusters with several members, which repeated passes would give to every odd particle.
        for one in features:
            self._classes.classify(one)
        for _ in range(_PREVIEW_PASSES - 1):
            for k in random.permutation(len(features)):
                self._classes.refine(features[k])
        self._classes.forget_the_unnumbered()  # their members are about to come again

    def finish(self) -> list[Result]:
        """The open interval, flagged as partial."""
        return self._close(Flag.PARTIAL_INTERVAL)

    def _close(self, flags: Flag = Flag(0)) -> list[Result]:  # noqa: B008
        sums = self._open
        if sums is None:
            return []
        self._open = None
        length = self._method.settings.species.interval
        calibrated = sums.counts[:-1].sum()
        if not calibrated:
            flags |= Flag.NO_CALIBRATION
        particles, total, squares = sums.ions
        particles = np.where(particles > 0, particles, np.nan)
        mean = total / particles
        variance = np.maximum(squares / particles - mean**2, 0.0)
        error = np.sqrt(variance / np.where(particles > 1, particles - 1, np.nan))
        weights = self._classes.class_weights
        no_ions = np.full(mean.size, np.nan)
        return [
            IntervalResult(
                run=sums.last_run,
                seq=sums.last_seq,
                time=sums.number * length,
                duration=length,
                first_time=sums.first_time,
                flags=sums.flags | flags,
                value=sums.counts,
                sigma=np.sqrt(sums.counts),
                systematic_sigma=np.zeros(sums.counts.size),
                detection_limit=np.full(sums.counts.size, np.nan),
                value_flags=np.zeros(sums.counts.size, np.uint8),
                sample_seconds=length,
                background_seconds=0.0,
                ion_rate=mean,
                ion_rate_sigma=error,
                ion_rate_systematic_sigma=np.zeros(mean.size),
                ion_background=no_ions,
                ion_background_sigma=no_ions,
                extras={
                    "average_spectrum": sums.spectra / (calibrated or np.nan),
                    "class_spectrum": weights.reshape(len(weights), 2, self.layout.unit_masses, -1).sum(axis=3),
                },
            )
        ]
