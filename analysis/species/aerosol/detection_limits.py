"""The three detection limits of the aerosol species (Hings 3.4)."""

from collections import deque

import numpy as np

from tofstream.analysis.intervals.intervals import Interval
from tofstream.analysis.species.measured_rates import ion_rates, unit_mass_rates
from tofstream.analysis.species.quantifier import Quantities
from tofstream.analysis.vocabulary.records import Floats

from .signals import Signals

_BACKGROUNDS_KEPT = 30
_BACKGROUNDS_NEEDED = 6


class DetectionLimits:
    """`ion_mz` is that of the fitted ions."""

    def __init__(self, ion_mz: Floats) -> None:
        self._ion_mz = ion_mz
        # Each in ions/s, for the nominal masses and then the fitted ions.
        self.recent_backgrounds: deque[Floats] = deque(maxlen=_BACKGROUNDS_KEPT)

    def fill(self, result: Quantities, interval: Interval, weights: Floats, chopped_air: Floats) -> None:
        """`weights` give µg/m³ of the first species. `chopped_air` is the air in the difference, in ions/s."""
        sample, background = interval.means.sample, interval.means.background
        assert sample is not None and background is not None
        count = len(weights)
        blank = Signals(unit_mass_rates(background, self._ion_mz), ion_rates(background), background, self._ion_mz)
        of_background = blank.variance(weights, blank.counting_variance)
        result.extras["detection_limit_counting"][:count] = 3 * np.sqrt(of_background)

        # Hings counts the background alone. A blank is a difference, and scatters more.
        of_blank = blank.counting_variance * (1 + background.seconds / sample.seconds)
        air_share = np.clip(np.nan_to_num(chopped_air / np.maximum(sample.unit_mass, 1e-30)), 0.0, 1.0)
        of_blank[: chopped_air.size] += air_share * np.nan_to_num(sample.unit_mass_variance)
        result.detection_limit[:count] = 3 * np.sqrt(blank.variance(weights, of_blank))

        measured = background.unit_mass.size + self._ion_mz.size
        if interval.background_seconds:  # an earlier one that serves again would seem free of noise
            self.recent_backgrounds.append(blank.values[:measured])
        if len(self.recent_backgrounds) >= _BACKGROUNDS_NEEDED:
            # Differences, so that a slow change is not taken for noise; two apart, since neighbours share a block.
            series = np.array(self.recent_backgrounds) @ weights[:, :measured].T
            steps = series[2:] - series[:-2]
            result.extras["detection_limit_observed"][:count] = 3 * np.sqrt((steps**2).mean(axis=0) / 2)
