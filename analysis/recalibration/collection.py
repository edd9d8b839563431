"""The collection efficiency of archived intervals, and its part in their errors."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.method.fragmentation import PARTS
from tofstream.analysis.species.aerosol.corrections import composition_dependent_efficiency
from tofstream.analysis.vocabulary.records import Floats

_STEP_SHARE = 1e-7


@dataclass(frozen=True, eq=False)
class Collection:
    """For each interval. The archive has no covariances, so the five species' errors are taken as independent."""

    efficiency: Floats
    masses: Floats  # (interval, five species): µg/m³ for an efficiency of 1
    slopes: Floats  # of the efficiency's logarithm against those

    @classmethod
    def of(cls, given: Floats, masses: Floats, humidity_percent: Floats, with_slopes: bool) -> "Collection":
        """`given` is NaN where the efficiency follows the composition."""
        masses = np.nan_to_num(masses)
        efficiency = given.copy()
        slopes = np.zeros(masses.shape)
        for row in np.flatnonzero(np.isnan(given)):
            humidity = float(np.nan_to_num(humidity_percent[row]))
            step = _STEP_SHARE * (np.abs(masses[row]).sum() or 1.0)
            efficiency[row] = _efficiency(masses[row], humidity)
            if with_slopes and efficiency[row] > 0.5:  # at its floor it is flat
                moved = [_efficiency(masses[row] + step * unit, humidity) for unit in np.eye(len(PARTS))]
                slopes[row] = (np.array(moved) / efficiency[row] - 1) / step
        return cls(efficiency, masses, slopes)

    @property
    def _mixing(self) -> Floats:
        """(interval, published, uncollected): how the variances of the five pass through the efficiency."""
        derivative = np.eye(len(PARTS)) - self.masses[:, :, None] * self.slopes[:, None, :]
        return np.asarray(derivative**2)

    def log_variance(self, uncollected: Floats) -> Floats:
        """Of the efficiency, from the variances (interval, five species) of the uncollected masses."""
        return np.asarray((self.slopes**2 * np.nan_to_num(uncollected)).sum(axis=1))

    def published_variance(self, uncollected: Floats) -> Floats:
        mixed = np.einsum("rij,rj->ri", self._mixing, np.nan_to_num(uncollected))
        return np.asarray(mixed / self.efficiency[:, None] ** 2 + 0 * uncollected)

    def variance_of_sum(self, weights: Floats, uncollected: Floats) -> Floats:
        """Of a weighted sum of the five published species."""
        derivative = weights - (self.masses @ weights)[:, None] * self.slopes
        return np.asarray((derivative**2 * np.nan_to_num(uncollected)).sum(axis=1) / self.efficiency**2)

    def uncollected_variance(self, published: Floats) -> Floats:
        """The inverse of `published_variance`. Where that has no solution, the efficiency's part stays in."""
        plain = published * self.efficiency[:, None] ** 2
        rows = np.flatnonzero(self.slopes.any(axis=1))
        solved = np.einsum("rij,rj->ri", np.linalg.pinv(self._mixing[rows]), np.nan_to_num(plain[rows]))
        plain[rows] = np.where((solved > 0) & np.isfinite(plain[rows]), solved, plain[rows])
        return np.asarray(plain)


def _efficiency(masses: Floats, humidity_percent: float) -> float:
    return composition_dependent_efficiency(dict(zip(PARTS, masses.tolist(), strict=True)), humidity_percent)
