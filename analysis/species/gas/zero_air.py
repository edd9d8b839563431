"""The background of a chemical ionisation source, which rises and falls with its reagent ions."""

import numpy as np

from tofstream.analysis.intervals.means import Means
from tofstream.analysis.species.measured_rates import ion_differences, ion_rates
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.records import Floats


def less_zero_air(means: Means, reagent_ratio: Uncertain) -> Uncertain:
    """The ions/s of each fitted ion in the sample, less the background that the sample's reagent ions would make.

    `reagent_ratio` is the sample's reagent ions over the zero air's, for each ion or for all.
    """
    assert means.sample is not None
    if means.background is None or means.difference is None:
        return ion_rates(means.sample)
    difference = ion_differences(means.difference, means.sample, means.background)
    shortfall = ion_rates(means.sample).shortfall - difference.shortfall
    background = Uncertain.of(means.background.ion, means.background.ion_counting_variance, shortfall=shortfall)
    return difference - background * (reagent_ratio - 1.0)


def ratio_of_reagents(in_sample: Uncertain, in_zero_air: Uncertain) -> Uncertain:
    """1 if either is not known. The errors of the model, and the flags, are the same in both."""
    if not (in_sample.value > 0 and in_zero_air.value > 0):
        return Uncertain.of(1.0)
    return Uncertain.of(in_sample.value, in_sample.counting_variance) / Uncertain.of(
        in_zero_air.value, in_zero_air.counting_variance
    )


def blank_sigma(means: Means) -> Floats:
    """In ions/s: the counting error of the difference between two measurements of zero air. NaN without one."""
    assert means.sample is not None
    if means.background is None:
        return np.full(means.sample.ion.size, np.nan)
    return np.sqrt(means.background.ion_counting_variance * (1 + means.background.seconds / means.sample.seconds))
