"""The adversity study's own arithmetic. No fit is run."""

import numpy as np
import pytest
from adversity import Values
from adversity_real import with_neighbours

from tofstream.analysis.vocabulary.records import Spectrum


def test_only_a_wrong_value_with_no_flag_and_a_small_sigma_is_silent():
    truth, value, sigma, flagged, silent = np.array(
        [
            (100, 105, 0.1, False, False),
            (100, 120, 1, False, True),
            (100, 80, 1, False, True),
            (100, 120, 11, False, False),
            (100, 120, 1, True, False),
            (100, 120, np.nan, False, True),
            (100, np.nan, np.nan, False, False),
            (0, 5, 1, False, True),
        ]
    ).T
    values = Values(truth, value, sigma, flagged.astype(bool))
    score = values.score()
    assert values.silent().tolist() == silent.astype(bool).tolist()
    assert (score.values, score.silent) == (8, 4)
    assert (score.good, score.flagged, score.within_two_sigma) == pytest.approx((1 / 7, 2 / 8, 1 / 8))
    assert score.median_error == pytest.approx(0.2)


@pytest.mark.parametrize("offset", [-5, 3])
def test_a_neighbour_is_a_shifted_copy_and_leaves_the_original_alone(offset):
    samples = np.zeros(200, np.float32)
    samples[100] = 10
    [changed] = with_neighbours([Spectrum("run", 0, 0.0, 1.0, samples)], [100], offset)
    assert changed.samples[[100, 100 + offset]] == pytest.approx([10, 3])
    assert (changed.samples.sum(), samples.sum()) == pytest.approx((13, 10))
