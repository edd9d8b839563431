"""Peaks that the list lacks: they are fitted, or the listed ion's error covers them."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from workloads import CALIBRANTS, analyse, analysis_for, simulate, steady

from tofstream.analysis.analyser import make_analyser
from tofstream.analysis.intervals.raw_sums import RawSums
from tofstream.analysis.state.saving import restore_state, save_state
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import IonFlag, State
from tofstream.simulator.instrument import Moment
from tofstream.simulator.shapes import SHAPES
from tofstream.station.station import make_station

STRONG = dict.fromkeys(CALIBRANTS, 1e5)
FWHM_TH = 100 / 4000


def sections(ions, **more):
    return {"ions": {"list": [*STRONG, *ions]}, "calibration": {"ions": CALIBRANTS}} | more


def run_with(listed, unlisted, spectra=12, more=None, **changes):
    instrument = steady(STRONG | listed | unlisted, duration=10.0, **changes)
    return simulate(analysis_for(**sections(listed, **(more or {}))), instrument, spectra)


def is_honest(interval, truth, column=-1):
    error = abs(interval.value[column] - truth)
    return interval.value_flags[column] or error < max(0.1 * truth, 4 * interval.sigma[column])


@pytest.mark.parametrize("distance_fwhm", [-2.0, -0.5, 0.5, 1.0])
def test_a_neighbour_is_fitted_as_a_guest_and_the_listed_ion_is_right(distance_fwhm):
    mz = 100 + distance_fwhm * FWHM_TH
    run = run_with({"listed 100.0": 5000}, {f"unlisted {mz}": 1500})
    interval, row = run.intervals[-1], run.rows[-1]
    assert interval.value[-1] == pytest.approx(5000, rel=0.03) and not interval.flags and not interval.value_flags[-1]
    assert row.ions.rate[-1] == pytest.approx(5000, rel=0.05) and not row.ions.flags[-1]
    for guests in (interval.guests, row.guests, run.models[-1].guests):
        assert guests.mz == pytest.approx([mz], abs=0.05 * FWHM_TH) and guests.rate == pytest.approx([1500], rel=0.1)
    assert run.layout.ions == run.layout.species == (*STRONG, "listed 100.0")


@pytest.mark.parametrize("distance_fwhm", [0.12, -0.25])
def test_a_blend_that_cannot_be_split_is_covered_by_the_error(distance_fwhm):
    run = run_with({"listed 100.0": 5000}, {f"unlisted {100 + distance_fwhm * FWHM_TH}": 2000})
    assert run.intervals[-1].value[-1] == pytest.approx(7000, rel=0.05) and is_honest(run.intervals[-1], 5000)
    assert run.rows[-1].ions.sigma[-1] > 2000 / 4 and not run.models[-1].guests.mz.size


def test_without_guests_none_is_fitted_and_the_error_covers_the_neighbour():
    run = run_with({"listed 100.0": 5000}, {"unlisted 100.0125": 1500}, more={"peaks": {"guests": False}})
    assert not any(one.guests.mz.size for one in (*run.rows, *run.intervals, *run.models))
    assert run.intervals[-1].value[-1] > 5500 and is_honest(run.intervals[-1], 5000)


def test_a_guests_isotope_is_taken_off_the_ion_that_it_lies_under():
    under = f"listed {parse_ion('[13C]C7H9O2+').mz:.5f}"
    run = run_with({under: 1000}, {"C8H9O2+": 8000})  # its 13C peak holds 690 ions/s
    interval = run.intervals[-1]
    assert interval.guests.mz[0] == pytest.approx(parse_ion("C8H9O2+").mz, abs=0.001)
    assert interval.guests.rate[1:].sum() < 10  # its third isotope may be a guest of its own
    assert abs(interval.value[-1] - 1000) < 2 * interval.sigma[-1] < 500


def test_a_plain_neighbour_of_a_dominant_peak_is_no_shape_of_its_own():
    interval = run_with({"C5H9+": 1e5}, {"C4H5O+": 4e4}).intervals[-1]
    assert interval.value[-1] == pytest.approx(1e5, rel=0.02) and not interval.value_flags[-1] & IonFlag.OWN_SHAPE


@pytest.mark.parametrize("shape", SHAPES)
def test_no_shape_of_a_complete_list_makes_a_guest(shape):
    listed = {f"ion {mass}.05": 10 ** (2 + k / 4) for k, mass in enumerate(range(100, 200, 10))}
    run = run_with(listed, {}, shape=shape)
    assert not run.models[-1].guests.mz.size and not run.intervals[-1].guests.mz.size


@pytest.mark.parametrize("guests", [True, False])
def test_ringing_is_no_guest_and_an_ion_under_it_is_not_silently_wrong(guests):
    strong = {f"ion {mass}.05": 2e4 for mass in range(100, 180, 10)}
    p1, delay_bins = steady(strong).calibration[0], 35
    listed = strong | {f"under {(100.05**0.5 + delay_bins / p1) ** 2:.5f}": 100}

    def with_echo(spectrum):
        return replace(spectrum, samples=spectrum.samples + 0.01 * np.roll(spectrum.samples, delay_bins))

    run = simulate(
        analysis_for(**sections(listed, peaks={"guests": guests})),
        steady(STRONG | listed, duration=10.0),
        12,
        change=with_echo,
    )
    after_bins = p1 * (np.sqrt(run.models[-1].guests.mz[:, None]) - np.sqrt([parse_ion(ion).mz for ion in strong]))
    assert not (np.abs(after_bins - delay_bins) < 3).any()
    assert is_honest(run.intervals[-1], 100)


def with_a_plume(start, stop):
    rates = STRONG | {"listed 100.0": 2000, "plume 100.015": 0.0}
    quiet, during = (Moment(np.array([*list(rates.values())[:-1], plume])) for plume in (0.0, 3000.0))
    return replace(steady(rates, duration=10.0), contents=lambda seconds: during if start <= seconds < stop else quiet)


def test_a_plume_is_fitted_in_its_first_interval_and_then_in_each_spectrum():
    run = simulate(analysis_for(**sections(["listed 100.0"])), with_a_plume(300, 420), 42)
    assert [one.value[-1] for one in run.intervals[1:]] == pytest.approx([2000] * 6, rel=0.04)
    first = run.intervals[5]
    assert first.guests.number.tolist() == [0] and "m/z 100.015" in first.note and not first.flags
    assert first.guests.rate == pytest.approx([3000], rel=0.03)
    assert run.rows[36].guests.number[0] > 0 and run.rows[36].ions.rate[-1] == pytest.approx(2000, rel=0.05)


def test_a_guest_leaves_once_it_has_faded_from_the_rolling_sum():
    more = {"calibration": {"ions": CALIBRANTS, "window": 20}, "peaks": {"refresh": 60}}
    run = simulate(analysis_for(**sections(["listed 100.0"], **more)), with_a_plume(0, 60), 42)
    assert run.rows[5].guests.mz.size == 1 and not run.rows[-1].guests.mz.size


def test_guests_keep_their_numbers_over_versions_and_a_restart():
    method = make_station(sections(["listed 100.0"], peaks={"refresh": 30}), "generic").method
    instrument = steady(STRONG | {"listed 100.0": 5000, "unlisted 100.02": 1500, "unlisted 140.1": 900}, duration=10.0)
    spectra = [spectrum for spectrum, _ in islice(instrument.run(), 18)]
    first, second = make_analyser(method), make_analyser(method)
    numbers = analyse(first, spectra[:9]).rows[-1].guests.number.tolist()
    assert restore_state(save_state(method, first, RawSums(60), None), method, second, RawSums(60))
    run = analyse(second, spectra[9:])
    assert len(numbers) == 2 and len(run.models) > 2
    assert all(row.guests.number.tolist() == numbers for row in run.rows)


def test_a_peak_that_is_smeared_is_not_cut_into_guests_in_silence():
    parts = {f"part {100 + step * FWHM_TH:.5f}": 1000 for step in (-1.0, -0.5, 0.5, 1.0)}
    assert is_honest(run_with({"listed 100.0": 1000}, parts).intervals[-1], 5000)


def test_an_ion_under_the_isotope_of_a_clipped_guest_is_flagged():
    listed = {f"under {parse_ion('[13C]C4H10NO+').mz:.5f}": 1e4, "clear 120.1": 1e4}
    instrument = steady(STRONG | listed | {"C5H10NO+": 3e6}, duration=10.0)
    ceiling = float(next(instrument.run())[0].samples.max()) / 2

    def clipped(spectrum):
        return replace(spectrum, samples=np.minimum(spectrum.samples, ceiling))

    run = simulate(analysis_for(**sections(listed, digitizer={"saturation": ceiling})), instrument, 12, change=clipped)
    for flags in (run.rows[-1].ions.flags, run.intervals[-1].value_flags):
        assert flags[-2] & IonFlag.SATURATED and not flags[-1]


def test_a_hidden_neighbour_that_only_the_sample_has_does_not_cancel_with_the_background():
    mz = parse_ion("C6H13O+").mz
    rates = STRONG | {"C6H13O+": 5000, f"unlisted {mz - 0.25 * mz / 4000}": 2000}
    sample = Moment(np.array([*rates.values()], float))
    background = Moment(np.append(sample.rates[:-1], 0.0), State.BACKGROUND)
    instrument = steady(rates, duration=10.0, contents=lambda seconds: background if seconds % 60 < 20 else sample)
    more = {"ptr": {"drift_voltage": 600, "drift_pressure": 2.3, "drift_temperature": 60, "transmission": "duty-cycle"}}
    interval = simulate(analysis_for("ptr", **sections(["C6H13O+"], **more)), instrument, 24).intervals[-1]
    assert interval.ion_rate[-1] > 6000 and np.isfinite(interval.value[-1]) and is_honest(interval, 0.0)


def test_a_blend_beside_a_gap_in_the_recording_is_examined_too():
    instrument = steady(STRONG | {"listed 99.9": 5000, f"unlisted {99.9 + 0.25 * FWHM_TH}": 1500}, duration=10.0)
    p1, p2, _ = instrument.calibration
    gap = [round(p1 * mz**0.5 + p2) for mz in (99.99, 102)]

    def with_gap(spectrum):
        return replace(spectrum, recorded=((0, gap[0]), (gap[1], instrument.bins)))

    interval = simulate(analysis_for(**sections(["listed 99.9"])), instrument, 12, change=with_gap).intervals[-1]
    assert np.isfinite(interval.value[-1]) and is_honest(interval, 5000)
