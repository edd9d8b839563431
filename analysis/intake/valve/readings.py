"""The recent signal, reduced to the two sums that a valve or a chopper makes alternate."""

from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tofstream.analysis.vocabulary.records import Floats, Singles

MOST_READINGS = 1600
_AIR_BEAM_MZ = 28
# Air, water, their isotopes and the vaporiser's potassium bring noise, and no alternation behind a filter.
_NOT_OF_PARTICLES = (14, 16, 17, 18, 19, 20, 28, 29, 32, 33, 34, 39, 40, 41, 44)
_PARTICLE_PLACES = np.array([mz - 1 for mz in range(12, 151) if mz not in _NOT_OF_PARTICLES])


class Reading(NamedTuple):
    """One spectrum, or a few short ones. Times are on the valve's clock: seconds, or spectra if its pattern is."""

    start: float
    end: float
    particles: float  # ions/s
    air: float  # ions/s
    variance_per_rate: float  # the counting variance of a rate, over that rate
    told: int  # the State by the station's own description
    given: int  # the State that it was analysed as

    def joined(self, later: "Reading") -> "Reading":
        share = (later.end - later.start) / (later.end - self.start)
        return self._replace(
            end=later.end,
            particles=self.particles + share * (later.particles - self.particles),
            air=self.air + share * (later.air - self.air),
            variance_per_rate=later.variance_per_rate * share,
        )


def particles_and_air(unit_mass_rate: Singles) -> tuple[float, float]:
    """In ions/s. A mass that is not recorded counts as nothing."""
    places = _PARTICLE_PLACES
    if unit_mass_rate.size <= places[-1]:
        places = places[places < unit_mass_rate.size]
    rates = unit_mass_rate[places]
    air = float(unit_mass_rate[_AIR_BEAM_MZ - 1])
    return float(rates[rates == rates].sum()), air if air > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Series:
    """Readings in order of time. The signal is the air beam behind a chopper, and else that of the particles."""

    table: Floats  # (reading, field of Reading)
    is_chopped: bool

    def __len__(self) -> int:
        return len(self.table)

    def since(self, time: float) -> "Series":
        return Series(self.table[np.searchsorted(self.start, time) :], self.is_chopped)

    def column(self, field: str) -> Floats:
        return self.table[:, Reading._fields.index(field)]

    @property
    def start(self) -> Floats:
        return self.column("start")

    @property
    def end(self) -> Floats:
        return self.column("end")

    @property
    def signal(self) -> Floats:
        return self.column("air" if self.is_chopped else "particles")

    @cached_property
    def middle(self) -> Floats:
        return (self.start + self.end) / 2

    @cached_property
    def length(self) -> Floats:
        return self.end - self.start

    @cached_property
    def usual_length(self) -> float:
        return median(self.length)

    @cached_property
    def noise(self) -> float:
        """Of one reading: from counting, or from the scatter between neighbours where that is larger."""
        counting = np.sqrt(median(np.maximum(self.signal, 1.0) * self.column("variance_per_rate")))
        given = self.column("given")
        steps = np.abs(np.diff(self.signal))[given[1:] == given[:-1]]
        if steps.size < len(self) / 2:
            return float(counting)
        # The median step between two normal numbers is 0.95 of their sigma.
        return max(float(counting), median(steps) / 0.95)

    @cached_property
    def _integral(self) -> tuple[Floats, Floats, Floats]:
        bounds = np.concatenate([self.start[:1], (self.end[:-1] + self.start[1:]) / 2, self.end[-1:]])
        signal = np.append(0.0, np.cumsum(self.signal * np.diff(bounds)))
        return bounds, signal, np.append(0.0, np.cumsum(self.length))

    def integrals(self, times: Floats) -> tuple[Floats, Floats]:
        """Up to each time: the signal, with gaps filled from either side, and the time that was measured."""
        bounds, signal, measured = self._integral
        return np.interp(times, bounds, signal), np.interp(times, bounds, measured)


def median(values: Floats) -> float:
    """For the few values here, ten times as fast as numpy's."""
    ordered = np.sort(values)
    return float(ordered[ordered.size // 2] + ordered[(ordered.size - 1) // 2]) / 2


class History:
    """The latest readings. Fast spectra are joined, so that it spans many cycles at any rate."""

    def __init__(self, table: Floats | None = None) -> None:
        self._table = np.empty((0, len(Reading._fields))) if table is None else table
        self._new: deque[Reading] = deque(maxlen=MOST_READINGS)

    def add(self, reading: Reading, shortest: float) -> None:
        if self._new:
            last = self._new[-1]
            follows = reading.start - last.end < shortest and (last.told, last.given) == (reading.told, reading.given)
            if follows and reading.end - last.start <= 1.01 * shortest:
                self._new[-1] = last.joined(reading)
                return
        self._new.append(reading)

    def save(self) -> tuple[Floats, list[Reading]]:
        return self._table, list(self._new)

    @classmethod
    def restored(cls, table: Floats, new: list[Reading]) -> "History":
        history = cls(table)
        history._new.extend(new)
        return history

    def table(self) -> Floats:
        """(reading, field of Reading). Later spectra are not joined to these."""
        if self._new:
            self._table = np.vstack([self._table, np.array(self._new)])[-MOST_READINGS:]
            self._new.clear()
        return self._table
