"""The background of a chemical ionisation source, which rises and falls with its reagent ions."""

from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.intervals.means import Means
from tofstream.analysis.species.measured_rates import ion_differences, ion_rates
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Mask


@dataclass(frozen=True, eq=False)
class ReagentRatio:
    """The sample's reagent ions over the zero air's, for each fitted ion or for all.

    The errors of the model, and the flags, are the same in both. What remains is the relative counting variance.
    """

    value: Floats | float = 1.0
    of_sample: Floats | float = 0.0
    of_zero_air: Floats | float = 0.0

    @classmethod
    def of(cls, in_sample: Uncertain, in_zero_air: Uncertain) -> "ReagentRatio":
        """1 if either is not known."""
        if not (in_sample.value > 0 and in_zero_air.value > 0):
            return cls()
        variances = (one.counting_variance / one.value**2 for one in (in_sample, in_zero_air))
        return cls(in_sample.value / in_zero_air.value, *variances)

    def only_for(self, is_normalised: Mask) -> "ReagentRatio":
        variances = (np.where(is_normalised, one, 0.0) for one in (self.of_sample, self.of_zero_air))
        return ReagentRatio(np.where(is_normalised, self.value, 1.0), *variances)


def less_zero_air(means: Means, ratio: ReagentRatio) -> Uncertain:
    """The ions/s of each fitted ion in the sample, less the background that the sample's reagent ions would make.

    The errors are right once the result has been divided by the sample's reagent ions.
    """
    assert means.sample is not None
    if means.background is None or means.difference is None:
        return ion_rates(means.sample)
    difference = ion_differences(means.difference, means.sample, means.background)
    shortfall = ion_rates(means.sample).shortfall - difference.shortfall
    net = difference - Uncertain.of(means.background.ion, shortfall=shortfall) * (ratio.value - 1.0)
    taken_off = ratio.value * means.background.ion
    # The difference has the background's variance once already.
    of_background = (ratio.value**2 - 1) * means.background.ion_counting_variance
    # The sample's reagent ions scale the background too, so their error acts on the whole signal, and not the net.
    of_reagents = taken_off**2 * ratio.of_zero_air + taken_off * (taken_off + 2 * net.value) * ratio.of_sample
    return replace(net, counting_variance=np.maximum(net.counting_variance + of_background + of_reagents, 0.0))


def blank_sigma(means: Means, ratio: ReagentRatio) -> Floats:
    """In ions/s: the counting error that `less_zero_air` would have if the sample were zero air. NaN without any."""
    assert means.sample is not None
    if means.background is None:
        return np.full(means.sample.ion.size, np.nan)
    factor = ratio.value**2 + ratio.value * means.background.seconds / means.sample.seconds
    return np.sqrt(factor * means.background.ion_counting_variance)
