"""No silent errors: a small version of benchmarks/adversity.py, the shared cases, and peaks added to real files."""

import csv

import adversity_real
import numpy as np
import pytest
from adversity import STUDIES, Values, score, trial
from workloads import analyse

from tofstream.analysis.analyser import make_analyser
from tofstream.station.station import load_station

SEED = 100


def test_under_one_in_a_thousand_values_is_silently_wrong_and_most_are_good():
    # Nothing can tell a peak from one at its very place, which "unlisted-close" has.
    studies = [study for study in STUDIES if study not in ("unlisted-close", "all", "iodide-none")]
    values = {study: trial(study, SEED).intervals for study in studies}
    together = Values.pooled(list(values.values())).score()
    assert together.silent <= together.values / 1000
    assert together.good > 0.75
    for study in ("none", "unlisted-third", "plume", "bent-axis"):
        assert values[study].score().silent == 0 and values[study].score().good >= 0.9
    bent = values["iodide-bent-axis"].score()
    assert bent.within_two_sigma > 0.9 and bent.median_error < 0.05


def test_live_a_third_of_the_ions_unlisted_gives_no_silent_error_either():
    assert score("unlisted-third", [SEED + 1], live=True).silent == 0


def second_interval(case):
    spectra = adversity_real.read(case / "raw.h5")
    analysis = make_analyser(load_station(case / "station.toml").method)
    analysis.preview(spectra)
    run = analyse(analysis, spectra)
    with (case / "truth.csv").open() as table:
        truth = {row["name"]: float(row["value"]) for row in csv.DictReader(table)}
    interval = run.intervals[1]
    flagged = (interval.value_flags != 0) | bool(interval.flags)
    return Values(np.array([truth[name] for name in run.layout.species]), interval.value, interval.sigma, flagged)


def test_the_case_with_a_third_unlisted(cases):
    found = second_interval(cases / "unlisted-third").score()
    assert found.silent == 0 and found.good >= 0.9


def test_the_case_with_a_bent_axis(cases):
    found = second_interval(cases / "bent-axis").score()
    assert found.silent == 0 and found.within_two_sigma > 0.9 and found.median_error < 0.05


@pytest.mark.parametrize("name", [pytest.param("Control1.h5", marks=pytest.mark.long), "Specie-a1.h5"])
def test_real_peaks_with_a_neighbour_come_back_or_are_doubted(samples, name):
    spectra = adversity_real.read(samples / name)
    values, _ = adversity_real.neighbours(spectra, adversity_real.TARGETS[name][:1], (3, 4, 5))
    assert not values.silent(0.05, 3).any() and np.mean(values.error <= 0.1 * values.truth) >= 0.5
    unflagged, significant = adversity_real.unflagged_above_five_sigma(spectra, "ptr")
    assert unflagged >= 0.6 * significant > 10


def test_a_real_file_gives_the_same_ppb_live_and_without_units(samples):
    for ratios, _ in adversity_real.routes(adversity_real.read(samples / "Specie-a1.h5"), "ptr").values():
        assert len(ratios) > 10 and np.median(np.abs(np.array(list(ratios.values())) - 1)) < 0.05
        assert ratios["C5H9+"] == pytest.approx(1, abs=0.05)
