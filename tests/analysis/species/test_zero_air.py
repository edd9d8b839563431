"""A background that is scaled by the reagent ions, against counts that are drawn at random."""

import numpy as np
import pytest

from tofstream.analysis.intervals.means import Means, Rates
from tofstream.analysis.species.gas.zero_air import ReagentRatio, blank_sigma, less_zero_air
from tofstream.analysis.species.uncertain import Uncertain

SAMPLE_SECONDS, ZERO_AIR_SECONDS = 60.0, 20.0


def counted(seconds, rate, variance):
    one, none = np.ones(1), np.zeros(1)
    return Rates(seconds, rate * one, variance * one, none, np.zeros(1, np.uint8), one, one, none, none, none)


def means_of(sample, zero_air):
    of_sample, of_zero_air = sample / SAMPLE_SECONDS, zero_air / ZERO_AIR_SECONDS
    return Means(
        counted(SAMPLE_SECONDS, sample, of_sample),
        counted(ZERO_AIR_SECONDS, zero_air, of_zero_air),
        counted(SAMPLE_SECONDS, sample - zero_air, of_sample + of_zero_air),
    )


def drawn(rate, seconds, random):
    return random.poisson(rate * seconds, 20_000) / seconds


@pytest.mark.parametrize(
    ("sample", "zero_air", "reagents", "reagents_in_zero_air"),
    [(160, 100, 1.5e6, 1e6), (60, 100, 0.5e6, 1e6), (1e5, 5e4, 1000, 1000)],
    ids=["more reagent ions", "fewer", "counted on a weak isotope"],
)
def test_the_error_of_a_normalised_signal(sample, zero_air, reagents, reagents_in_zero_air):
    random = np.random.default_rng(0)
    of_sample = drawn(sample, SAMPLE_SECONDS, random) / drawn(reagents, SAMPLE_SECONDS, random)
    of_zero_air = drawn(zero_air, ZERO_AIR_SECONDS, random) / drawn(reagents_in_zero_air, ZERO_AIR_SECONDS, random)

    in_sample = Uncertain.of(reagents, reagents / SAMPLE_SECONDS)
    ratio = ReagentRatio.of(in_sample, Uncertain.of(reagents_in_zero_air, reagents_in_zero_air / ZERO_AIR_SECONDS))
    found = less_zero_air(means_of(sample, zero_air), ratio) / in_sample
    assert found.value == pytest.approx(sample / reagents - zero_air / reagents_in_zero_air)
    assert found.sigma == pytest.approx(np.std(of_sample - of_zero_air), rel=0.02)


def test_a_blank_scatters_more_with_more_reagent_ions():
    random = np.random.default_rng(0)
    blanks = drawn(150, SAMPLE_SECONDS, random) - 1.5 * drawn(100, ZERO_AIR_SECONDS, random)
    assert blank_sigma(means_of(1000, 100), ReagentRatio(1.5)) == pytest.approx(blanks.std(), rel=0.02)
