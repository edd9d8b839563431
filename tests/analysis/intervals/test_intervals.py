from dataclasses import replace

import numpy as np
import pytest
from workloads import CALIBRANTS, analysis_for, simulate, steady

from tofstream.analysis.intervals.background import Background
from tofstream.analysis.vocabulary.records import Flag

RATES = dict.fromkeys(CALIBRANTS, 1e5)


def test_intervals_follow_the_clock_and_part_ones_are_flagged():
    analysis = analysis_for(ions={"list": CALIBRANTS}, calibration={"ions": CALIBRANTS}, species={"interval": 20})
    run = simulate(analysis, steady(RATES), 45, change=lambda s: replace(s, time=s.time + 1010))
    assert [(i.time, i.duration, i.sample_seconds, i.seq) for i in run.intervals] == [
        (1000, 20, 10, 9),
        (1020, 20, 20, 29),
        (1040, 15, 15, 44),
    ]
    assert [i.flags for i in run.intervals] == [Flag.PARTIAL_INTERVAL, 0, Flag.PARTIAL_INTERVAL]


def test_summing_under_drift_does_not_broaden_the_peaks():
    rates = RATES | {"strong 100.0": 1e5, "weak 100.03": 1e3}
    analysis = analysis_for(ions={"list": list(rates)}, calibration={"ions": CALIBRANTS}, species={"interval": 100})
    run = simulate(analysis, steady(rates, drift_ppm=lambda seconds: 5 * seconds), 100)
    assert run.intervals[0].value[-1] == pytest.approx(1e3, rel=0.1)


def feed(background, pattern, start=0):
    for time, kind in enumerate(pattern, start):
        if kind == "b":
            background.add_background(np.array([100.0 + 3 * time]), time, 1.0)
        elif kind == "s":
            background.add_sample(time, 1.0)
    matched = background.close_interval()
    return matched and (matched.cells[0] / matched.seconds, matched.seconds)


def test_a_rising_background_is_interpolated_to_the_samples_times():
    level, seconds = feed(Background(1, 1000), "bbss--ssssss-bb")
    assert level == pytest.approx(100 + 3 * np.mean([2, 3, 6, 7, 8, 9, 10, 11]))
    assert seconds == pytest.approx(4)


def test_an_earlier_background_serves_until_it_is_too_old():
    background = Background(1, 50)
    feed(background, "ssbb")
    assert feed(background, "ssss", 10) == pytest.approx((107.5, 2))
    assert feed(background, "ssss", 100) is None
