"""An interval's measured signals as one vector, and whatever is calculated from them, with its errors and flags."""

from collections.abc import Callable

import numpy as np

from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.species.uncertain import DESCRIPTIVE, Uncertain
from tofstream.analysis.vocabulary.records import Floats

from .guesses import GUESSED_MZ

# A signal that is missing spoils a sum only if it weighs this much there.
_IMPORTANT_WEIGHT = 0.05
_NO_GUESSES = Uncertain.of(np.zeros(GUESSED_MZ.size))


class Signals:
    """Nominal masses, then the fitted ions, then the errors of the table's guesses, which are zero unless given.

    `gross` is what was counted, before any background came off.

    Species share signals, so their errors are not independent. Each result is therefore taken straight from the
    signals, by its slope against each: what is in both halves of a ratio then cancels, and so does its flag.
    """

    def __init__(
        self, unit_masses: Uncertain, ions: Uncertain, gross: Rates, ion_mz: Floats, guesses: Uncertain = _NO_GUESSES
    ) -> None:
        signals = Uncertain.joined(unit_masses, ions, guesses).excused(DESCRIPTIVE)
        self.missing = ~np.isfinite(signals.value + signals.sigma)
        self._signals = signals.zero_where(self.missing)
        self.values = self._signals.value
        self.counting_variance = self._signals.counting_variance
        self.model_variance = self._signals.model_variance
        count = gross.unit_mass.size
        self._ions = slice(count, count + ion_mz.size)
        # An ion's counts are part of its nominal mass's, so the two vary together.
        self._nominal = np.minimum(np.round(ion_mz).astype(np.int64), count) - 1
        whole = np.nan_to_num(gross.unit_mass[self._nominal])
        share = np.clip(np.nan_to_num(gross.ion) / np.maximum(whole, 1e-30), 0.0, 1.0)
        self._share = np.where(np.round(ion_mz) <= count, share, 0.0)
        self._covariance = self._covariance_with_mass(self.counting_variance)

    def __getitem__(self, index: int) -> Uncertain:
        return self._signals[index]

    def weighted(self, weights: Floats) -> Uncertain:
        """One sum for each row of `weights`."""
        return self.linearised(weights @ self.values, weights)

    def linearised(self, value: Floats, slopes: Floats) -> Uncertain:
        """Results that have these values, and one row of slopes against the signals for each."""
        results = self._signals.weighted(slopes)
        results.value = np.asarray(value)
        results.counting_variance = np.maximum(results.counting_variance + self._mixed(slopes, self._covariance), 0.0)
        return results

    def ratio(self, part: Floats, whole: Floats) -> Uncertain:
        """Of two weighted sums. The second must not be zero."""
        total = whole @ self.values
        value = part @ self.values / total
        return self.linearised(value, (part - value * whole) / total)

    def slopes_of(self, function: Callable[[Floats], Floats], weights: Floats) -> tuple[Floats, Floats]:
        """The results of a function of several weighted sums, and their slopes against the signals."""
        sums = weights @ self.values
        centre = function(sums)
        step = 1e-7 * (np.abs(sums).sum() or 1.0)
        by_sum = np.array([(function(sums + step * unit) - centre) / step for unit in np.eye(sums.size)])
        return centre, by_sum.T @ weights

    def variance(self, weights: Floats, counting_variance: Floats) -> Floats:
        """Of each row's weighted sum, if the signals have this counting variance."""
        mixed = self._mixed(weights, self._covariance_with_mass(counting_variance))
        variance: Floats = np.maximum(weights**2 @ counting_variance + mixed, 0.0)
        return variance

    def _covariance_with_mass(self, counting_variance: Floats) -> Floats:
        """Of each ion with its nominal mass."""
        return np.asarray(np.minimum(self._share * counting_variance[self._nominal], counting_variance[self._ions]))

    def _mixed(self, weights: Floats, covariance: Floats) -> Floats:
        return 2 * (weights.take(self._nominal, axis=-1) * weights[..., self._ions]) @ covariance

    def lacks(self, weights: Floats) -> Floats:
        """NaN for each row of `weights` that needs a missing signal, else 0."""
        return np.where((np.abs(weights) > _IMPORTANT_WEIGHT) @ self.missing, np.nan, 0.0)
