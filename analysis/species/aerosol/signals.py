"""An interval's measured signals as one vector, and the errors of any weighted sum of them."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.vocabulary.records import Floats

# A signal that is missing spoils a sum only if it weighs this much there.
_IMPORTANT_WEIGHT = 0.05


@dataclass(frozen=True, eq=False)
class Estimate:
    """Values, with the variance that averaging shrinks and the variance that it keeps."""

    value: Floats
    counting_variance: Floats
    model_variance: Floats

    @property
    def sigma(self) -> Floats:
        return np.sqrt(self.counting_variance + self.model_variance)

    def scaled(self, factor: Floats | float) -> "Estimate":
        return Estimate(self.value * factor, self.counting_variance * factor**2, self.model_variance * factor**2)


class Signals:
    """Nominal masses first, then the fitted ions. `gross` is what was counted, before any background came off."""

    def __init__(self, rates: Rates, gross: Rates, ion_mz: Floats) -> None:
        values = np.concatenate([rates.unit_mass, rates.ion])
        self.missing = ~np.isfinite(values)
        self.values = np.where(self.missing, 0.0, values)
        count = rates.unit_mass.size
        self._unit_masses = count
        self.counting_variance = np.nan_to_num(np.concatenate([rates.unit_mass_variance, rates.ion_counting_variance]))
        self._model_variance = np.nan_to_num(np.concatenate([np.zeros(count), rates.ion_model_variance]))
        # An ion's counts are part of its nominal mass's, so the two vary together.
        self._nominal = np.minimum(np.round(ion_mz).astype(np.int64), count) - 1
        whole = np.nan_to_num(gross.unit_mass[self._nominal])
        share = np.clip(np.nan_to_num(gross.ion) / np.maximum(whole, 1e-30), 0.0, 1.0)
        self._share = np.where(np.round(ion_mz) <= count, share, 0.0)

    def estimate(self, weights: Floats) -> Estimate:
        """One value for each row of `weights`."""
        return Estimate(
            weights @ self.values, self.variance(weights, self.counting_variance), weights**2 @ self._model_variance
        )

    def variance(self, weights: Floats, counting_variance: Floats) -> Floats:
        """Of each row's weighted sum, if the signals have this counting variance."""
        of_ion = counting_variance[self._unit_masses :]
        covariance = np.minimum(self._share * counting_variance[self._nominal], of_ion)
        mixed = (weights[:, self._nominal] * weights[:, self._unit_masses :]) @ covariance
        variance: Floats = np.maximum(weights**2 @ counting_variance + 2 * mixed, 0.0)
        return variance

    def lacks(self, weights: Floats) -> Floats:
        """NaN for each row of `weights` that needs a missing signal, else 0."""
        return np.where((np.abs(weights) > _IMPORTANT_WEIGHT) @ self.missing, np.nan, 0.0)
