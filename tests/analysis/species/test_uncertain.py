import numpy as np
import pytest

from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.records import IonFlag

WEIGHTS = np.array([[1.0, -0.5, 2.0], [0.0, 3.0, 1.0]])
INPUTS = (np.array([100.0, 40.0, 7.0]), 12.0, 300.0, 2.0)


def formula(a, b, c, d, weighted, logarithm):
    return (weighted(a) - 2.0 * b) / c * logarithm(d) + 0.1


def of_numbers(*inputs):
    return formula(*inputs, weighted=lambda a: WEIGHTS @ a, logarithm=np.log)


def of_uncertain(*inputs):
    return formula(
        *inputs, weighted=lambda a: a.weighted(WEIGHTS), logarithm=lambda d: d.through(np.log(d.value), 1 / d.value)
    )


def test_errors_agree_with_monte_carlo():
    random = np.random.default_rng(0)
    counting = (0.02, 0.03, 0.01, 0.01)
    systematic = (0.01, 0.0, 0.02, 0.005)

    def scatter(shares):
        draws = [x * random.normal(1, share, (40_000, np.size(x))) for x, share in zip(INPUTS, shares, strict=True)]
        return of_numbers(*(draw.T for draw in draws)).std(axis=1)

    found = of_uncertain(
        *(Uncertain.of(x, (c * x) ** 2, (s * x) ** 2) for x, c, s in zip(INPUTS, counting, systematic, strict=True))
    )
    assert found.value == pytest.approx(of_numbers(*INPUTS))
    assert found.systematic_sigma == pytest.approx(scatter(systematic), rel=0.02)
    assert found.sigma == pytest.approx(scatter(np.hypot(counting, systematic)), rel=0.02)


def test_the_shortfall_is_what_a_linear_detector_would_add():
    lost = (np.array([30.0, 5.0, -1.0]), 4.0, 100.0, 0.002)
    found = of_uncertain(*(Uncertain.of(x, shortfall=more) for x, more in zip(INPUTS, lost, strict=True)))
    true = of_numbers(*(x + more for x, more in zip(INPUTS, lost, strict=True)))
    assert found.value + found.shortfall == pytest.approx(true, rel=1e-5)
    assert found.systematic_sigma == pytest.approx(np.abs(true - found.value), rel=1e-3)
    assert (Uncertain.of(3.0, shortfall=1.5) / Uncertain.of(80.0, shortfall=40.0)).sigma == pytest.approx(0, abs=1e-12)


def test_a_sum_has_the_flags_of_the_terms_that_matter():
    flags = [IonFlag.POOR_FIT, IonFlag.SATURATED, IonFlag.UNRESOLVED, 0]
    terms = Uncertain.of([50.0, 2.0, 0.0, 100.0], counting_variance=1.0).flagged(flags)
    assert terms.flags.tolist() == flags
    sums = terms.weighted(np.array([[1, 1, 1, 1], [0.1, 1, 1, 1], [0, 20, 1, 1], [0.1, 0, 0, -0.05]]))
    assert sums.flags.tolist() == [IonFlag.POOR_FIT, 0, IonFlag.SATURATED, IonFlag.POOR_FIT]


def test_a_doubtful_factor_flags_every_product_and_ratio_even_at_zero():
    factor = Uncertain.of(1e6, 1e6).flagged(IonFlag.POOR_FIT)
    values = Uncertain.of([0.0, -3.0, 500.0, np.nan], 4.0)
    expected = [IonFlag.POOR_FIT] * 3 + [IonFlag.NOT_MEASURED]
    assert (values * factor).flags.tolist() == expected
    assert (np.full(4, 1e-9) * values / factor).flags.tolist() == expected
    assert not (values / factor.excused(IonFlag.POOR_FIT)).flags[:3].any()


def test_a_division_by_zero_is_withheld():
    ratio = Uncertain.of(1.0, 1.0) / Uncertain.of(0.0, 1.0)
    assert ratio.flags == IonFlag.NOT_MEASURED
    assert np.isnan([ratio.value, ratio.sigma, ratio.systematic_sigma]).all()
