"""The valve through the whole analysis."""

from dataclasses import replace

import numpy as np
import pytest
from aerosol_flaws.valve import PATTERN, TRUTH, analysed, late, score, spectra_behind
from workloads import alerts_raised, analysis_for

from tofstream.analysis.vocabulary.records import Flag
from tofstream.simulator.valve import Valve
from tofstream.sources.files.recordings import read_all, survey


@pytest.fixture(scope="module")
def late_spectra():
    return spectra_behind(late(10.0, slip=0.015), 360)


@pytest.fixture(scope="module")
def healthy():
    return spectra_behind(Valve(), 120)


@pytest.mark.parametrize(("state", "is_live"), [(PATTERN, True), ({}, False)])
def test_sulphate_is_right_behind_a_late_and_slipping_valve(late_spectra, state, is_live):
    run = analysed(late_spectra, state, 180, is_live)
    silent, _, sulphate_error = score(run)
    assert not silent and sulphate_error < 0.05
    assert [one.flags for one in run.intervals[int(is_live) :]] == [0] * (2 - is_live)
    assert "signal shows" in run.intervals[-1].note or "labels allow for" in run.intervals[-1].note


def test_it_can_be_turned_off(late_spectra):
    run = analysed(late_spectra[:60], PATTERN | {"follow_signal": False}, 120)
    assert score(run)[2] > 0.5 and np.isnan([verdict.value for verdict in run.intervals[0].verdicts[-3:]]).all()


def test_a_healthy_station_keeps_its_numbers(healthy):
    followed = analysed(healthy, PATTERN, 120)
    plain = analysed(healthy, PATTERN | {"follow_signal": False}, 120)
    for ours, theirs in zip(followed.intervals, plain.intervals, strict=True):
        np.testing.assert_array_equal(ours.value, theirs.value)
        assert (ours.flags, ours.note) == (theirs.flags, theirs.note)


def test_other_profiles_have_no_checks_of_the_valve():
    assert not [check for check in analysis_for("ptr").layout.checks if "valve" in check.name]


@pytest.mark.parametrize(
    ("alert", "source_of"),
    [("valve_swapped", lambda seq: seq + 10), ("valve_stuck", lambda seq: seq // 10 * 20 + seq % 10)],
)
def test_a_fault_raises_and_clears_its_alert(healthy, alert, source_of):
    def spectra():
        for seq in range(330):
            source = source_of(seq) if 30 <= seq < 190 else seq
            yield replace(healthy[source % len(healthy)], seq=seq, time=2.0 * seq)

    changes = alerts_raised("acsm", {"state": PATTERN, "species": {"interval": 120}, "alerts": {"hold": 60}}, spectra())
    valve_changes = [(one.name, one.active) for one in changes if "valve" in one.name]
    assert valve_changes == [(alert, True), (alert, False)]


@pytest.mark.parametrize(
    ("name", "state", "is_live"),
    [("valve-late", PATTERN, False), ("valve-late", {}, True), ("valve-slipping", PATTERN, True)],
)
def test_the_cases(cases, name, state, is_live):
    run = analysed(list(read_all(survey([cases / name / "raw.h5"], [], []), [])), state, is_live=is_live)
    assert not score(run)[0] and Flag.VALVE_DOUBTFUL not in run.intervals[1].flags
    assert run.intervals[1].value[run.layout.species.index("SO4")] == pytest.approx(TRUTH["SO4"], rel=0.05)
