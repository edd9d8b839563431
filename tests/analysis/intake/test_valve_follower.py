"""The follower alone, on unit-mass rates with counting noise, so that hours take little time."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter

from tofstream.analysis.checks.valve import VALVE_CHECKS, judge_valve
from tofstream.analysis.intake.intake import Intake, SavedIntake
from tofstream.analysis.vocabulary.records import Spectrum, State
from tofstream.analysis.vocabulary.snapshot import Snapshot
from tofstream.simulator.valve import Valve, irregular, regular
from tofstream.station.station import make_station

PATTERN = {"pattern": [["sample", 20], ["background", 20]]}
CHOPPER = {"pattern": [["sample", 5], ["background", 5]]}
TRACE = {"trace": "valve"}
START = 1_700_000_400.0
VACUUM = 1200.0  # ions/s at the particles' masses
PER_MICROGRAM = 900.0
AIR = 1e5
NO_SAMPLES = np.zeros(4, np.float32)


@dataclass
class Outcome:
    """Of one interval, in µg/m³."""

    value: float
    sigma: float
    truth: float
    flagged: bool
    verdicts: dict
    note: str
    labels: list

    @property
    def failed(self):
        return [name for name, verdict in self.verdicts.items() if verdict.failed]


def late(seconds, **more):
    return Valve(delay_seconds=lambda _: seconds, **more)


def restless(seed):
    """It changes by half within 30 s, and has a plume of ten times its level every few minutes."""
    random = np.random.default_rng(seed)
    memory = np.exp(-1 / 30)
    wander = lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(size=8000))
    plumes = lfilter([1], [1, -0.75], np.where(random.random(8000) < 0.004, random.exponential(10, 8000), 0))
    return lambda seconds: 10 * (np.exp(0.5 * wander[int(seconds)]) + plumes[int(seconds)])


def follow(state, valve, loading=lambda seconds: 10.0, intervals=5, interval=300, profile="acsm", **options):
    duration = 1.0 if profile == "ams" else 2.0
    settings = make_station({"state": state}, profile).method.settings
    intake = Intake(settings)
    random = np.random.default_rng(0)
    outcomes = []
    per_interval = round(interval / duration)
    for number in range(intervals):
        rows = []
        for seq in range(number * per_interval, (number + 1) * per_interval):
            if seq == options.get("restart_at"):
                saved = Snapshot.of(intake.save(), 2).read(SavedIntake)
                intake = Intake(settings)
                intake.restore(saved)
            middle = (seq + 0.5) * duration
            openness = valve.openness(seq * duration, duration)
            is_told_open = valve.command(middle)
            header = State.BACKGROUND if valve.marks_headers and not is_told_open else State.SAMPLE
            time = START + seq * duration + options.get("clock_error", lambda seconds: 0)(middle)
            spectrum = Spectrum("run", seq, time, duration, NO_SAMPLES, state=header, aux={"valve": is_told_open})
            label = intake.take(spectrum).spectrum.state
            rates = np.zeros(200)
            rates[47] = VACUUM + PER_MICROGRAM * loading(middle) * openness
            rates[27] = AIR * (openness + 0.01) if profile == "ams" else AIR
            rates[[27, 47]] = (
                random.poisson(rates[[27, 47]] * options.get("gain", lambda seconds: 1)(middle) * duration) / duration
            )
            intake.valve.observe(SimpleNamespace(unit_mass_rate=rates, duration=duration, state=label), 1.0)
            rows.append((label, rates[47] / PER_MICROGRAM, loading(middle)))
        outcomes.append(outcome_of(rows, judge_valve(intake.report_on_valve()), duration))
    return outcomes


def outcome_of(rows, finding, duration):
    labels, signal, truth = np.array(rows).T
    verdicts = {check.name: verdict for check, verdict in zip(VALVE_CHECKS, finding.verdicts, strict=True)}
    said = (bool(finding.flags), verdicts, "; ".join(finding.notes), labels.tolist())
    sample = signal[labels == State.SAMPLE]
    background = signal[labels == State.BACKGROUND]
    if not background.size:
        return Outcome(np.nan, np.nan, np.nan, *said)
    sigma = np.sqrt((sample.mean() / sample.size + background.mean() / background.size) / PER_MICROGRAM / duration)
    return Outcome(sample.mean() - background.mean(), sigma, truth[labels == State.SAMPLE].mean(), *said)


def assert_flagged_or_right(outcomes):
    for one in outcomes:
        assert one.flagged or abs(one.value - one.truth) < max(0.05 * one.truth, 4 * one.sigma)


@pytest.mark.parametrize("loading", [lambda seconds: 10.0, lambda seconds: 0.05, lambda seconds: 0.0, restless(0)])
@pytest.mark.parametrize("state", [PATTERN, TRACE])
def test_right_labels_are_left_alone(state, loading):
    for one in follow(state, Valve(), loading):
        assert not (one.flagged or one.failed or one.note)
        assert State.TRANSITION not in one.labels


@pytest.mark.parametrize("loading", [lambda seconds: 0.3, restless(1)])
@pytest.mark.parametrize(
    ("state", "valve"),
    [
        (PATTERN, late(10.0)),
        (PATTERN, late(-7.0, switching_seconds=3.0)),
        (PATTERN, Valve(slip=0.015)),
        (PATTERN, Valve(regular(30, 30))),
        (PATTERN, Valve(regular(26, 14))),
        ({"pattern": [["sample", 10], ["background", 10]], "pattern_unit": "spectra"}, Valve(slip=-0.015)),
        (TRACE, late(10.0)),
        ({}, late(5.0, command=irregular(14, 50), marks_headers=True)),
        ({}, Valve(regular(45, 15), slip=0.015)),
    ],
)
def test_a_wrong_description_is_corrected(state, valve, loading):
    outcomes = follow(state, valve, loading, intervals=4)
    assert_flagged_or_right([one for one in outcomes if np.isfinite(one.value)])
    for one in outcomes[2:]:
        assert one.note and np.isfinite(one.value) and not (one.flagged or one.failed)


@pytest.mark.parametrize("state", [CHOPPER, {}])
def test_a_chopper_is_followed_in_air_without_particles(state):
    valve = late(2.5, command=regular(5, 5), slip=0.015)
    last = follow(state, valve, lambda seconds: 0.0, interval=60, profile="ams")[-1]
    openness = np.array([valve.openness(second, 1.0) for second in range(240, 300)])
    labels = np.array(last.labels)
    assert openness[labels == State.SAMPLE].min() > 0.9 and openness[labels == State.BACKGROUND].max() < 0.1
    assert np.mean(labels == State.TRANSITION) <= 0.2 and not last.flagged


@pytest.mark.parametrize(("delay", "share_left_out"), [(4.0, 0.0), (5.0, 0.1)])
def test_the_offset_is_published_and_only_mixed_spectra_are_left_out(delay, share_left_out):
    last = follow(PATTERN, late(delay), intervals=2, interval=400)[-1]
    assert last.verdicts["valve_offset"].value == pytest.approx(delay, abs=0.05)
    assert last.labels.count(State.TRANSITION) == share_left_out * len(last.labels)


def test_the_stations_own_transition_counts_from_the_real_switch():
    last = follow(PATTERN | {"transition": 4}, late(8.0), intervals=2, interval=400)[-1]
    assert last.labels[:10] == [State.BACKGROUND] * 4 + [State.TRANSITION] * 2 + [State.SAMPLE] * 4


def test_a_jump_of_the_phase_is_flagged_and_then_followed():
    outcomes = follow(
        PATTERN, Valve(delay_seconds=lambda seconds: 7.0 if seconds > 700 else 0.0), intervals=18, interval=60
    )
    assert_flagged_or_right(outcomes)
    assert any(one.flagged for one in outcomes) and not outcomes[-1].flagged


@pytest.mark.parametrize("error_seconds", [-3610.0, 1e8 + 10])
def test_so_is_a_jump_of_the_clock(error_seconds):
    outcomes = follow(PATTERN, late(5.0), clock_error=lambda seconds: error_seconds if seconds > 700 else 0.0)
    assert_flagged_or_right(outcomes)
    assert not outcomes[-1].flagged


def test_a_step_of_the_gain_is_no_fault_of_the_valve():
    outcomes = follow(PATTERN, Valve(), gain=lambda seconds: 0.4 if seconds > 700 else 1.0)
    assert not any(one.failed or one.flagged for one in outcomes)


def test_a_valve_that_moves_before_its_trace_cannot_be_corrected():
    last = follow(TRACE, late(-3.0), intervals=2)[-1]
    assert last.flagged and last.failed == ["valve_offset"]


@pytest.mark.parametrize("loading", [restless(2), lambda seconds: 10 + 9 * np.sin(seconds / 10)])
def test_no_cycle_is_found_where_there_is_no_valve(loading):
    for one in follow({}, Valve(stuck_at=lambda seconds: 1.0), loading):
        assert set(one.labels) == {State.SAMPLE}


@pytest.mark.parametrize(("state", "valve"), [(PATTERN, Valve(slip=0.015)), ({}, late(5.0))])
def test_an_hour_of_filtered_air_averages_to_zero(state, valve):
    filtered = follow(state, valve, lambda seconds: 10.0 if seconds < 600 else 0.0, intervals=7, interval=600)[1:]
    assert abs(np.mean([one.value for one in filtered])) < 3 * filtered[0].sigma / np.sqrt(6)
    assert not any(one.failed for one in filtered)


def test_in_clean_air_the_phase_is_held_until_it_is_doubtful():
    def loading(seconds):
        return 10 * np.exp(-seconds / 200) if seconds < 4800 else 5.0

    outcomes = follow(PATTERN, Valve(slip=0.015), loading, intervals=10, interval=600)
    assert_flagged_or_right(outcomes)
    assert not outcomes[2].flagged and "too clean" in outcomes[7].note and outcomes[7].flagged
    assert not outcomes[-1].flagged and not any(one.failed for one in outcomes)


@pytest.mark.parametrize("since", [0, 600])
def test_a_valve_stuck_open_fails_until_it_moves(since):
    valve = Valve(stuck_at=lambda seconds: 1.0 if since <= seconds < 1500 else None)
    outcomes = follow(PATTERN, valve, restless(3), intervals=8)
    assert_flagged_or_right(outcomes)
    assert outcomes[4].failed == ["valve_stuck"] and not (outcomes[-1].failed or outcomes[-1].flagged)


def test_a_valve_stuck_shut_is_flagged_at_once_and_fails_after_longer_than_a_filter_test():
    valve = Valve(stuck_at=lambda seconds: 0.0 if seconds > 900 else None)
    outcomes = follow(PATTERN, valve, intervals=14, interval=600)
    assert all(one.flagged for one in outcomes[1:])
    assert [one.failed for one in outcomes[-2:]] == [[], ["valve_stuck"]]


@pytest.mark.parametrize("openness", [0.0, 1.0])
def test_a_stuck_chopper_fails_on_either_side(openness):
    valve = Valve(regular(5, 5), stuck_at=lambda seconds: openness if 130 < seconds < 400 else None)
    outcomes = follow(CHOPPER, valve, intervals=10, interval=60, profile="ams")
    assert_flagged_or_right(outcomes)
    assert all(one.failed == ["valve_stuck"] for one in outcomes[3:6]) and not outcomes[-1].failed


@pytest.mark.parametrize(("state", "valve"), [(PATTERN, Valve(slip=0.015)), (TRACE, late(5.0)), ({}, Valve())])
def test_a_restart_changes_nothing(state, valve):
    unbroken = follow(state, valve, intervals=3)
    assert repr(follow(state, valve, intervals=3, restart_at=207)) == repr(unbroken)
