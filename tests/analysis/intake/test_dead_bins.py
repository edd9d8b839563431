"""A few NaN bins cost only the ions on them."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from aerosol import TRUTH, species
from workloads import CALIBRANTS, analyse, analysis_for, steady

from tofstream.analysis.analyser import make_analyser
from tofstream.analysis.intervals.raw_sums import RawSums
from tofstream.analysis.state.saving import restore_state, save_state
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import CalibrantState, Flag, IonFlag, State
from tofstream.simulator.aerosol import AerosolInlet, acsm
from tofstream.station.station import make_station

# The last lies under the 13C peak of the one before.
RATES = dict.fromkeys(CALIBRANTS, 5e4) | {"C5H9+": 2e4, "C6H7+": 2e4, "C8H11+": 1e5, "C8H12+": 3e3}
TRUE = np.array(list(RATES.values()))
INSTRUMENT = steady(RATES, bins=40_000, highest_mz=210, resolving_power=2000.0, drift_ppm=lambda seconds: 0.0)
SPECTRA = [spectrum for spectrum, _ in islice(INSTRUMENT.run(), 20)]
SECTIONS = {"ions": {"list": list(RATES)}, "calibration": {"ions": CALIBRANTS}, "species": {"interval": 10}}


def bin_of(formula, instrument=INSTRUMENT):
    p1, p2, p3 = instrument.calibration
    return round(p1 * parse_ion(formula).mz ** p3 + p2)


def killed(spectra, bins, when=lambda spectrum: True):
    for spectrum in spectra:
        samples = spectrum.samples.copy()
        if when(spectrum):
            samples[bins] = np.nan
        yield replace(spectrum, samples=samples)


def flagged(flags, names=RATES):
    return {name for name, bits in zip(names, flags, strict=True) if bits & IonFlag.DEAD_BINS}


@pytest.mark.parametrize(
    ("ion", "offsets", "spoiled"),
    [
        ("C5H9+", [0], {"C5H9+"}),
        ("C5H9+", [60], set()),
        ("C3H7O+", [1, 2, 3], {"C3H7O+"}),
        ("C8H11+", range(-15, 16), {"C8H11+", "C8H12+"}),
    ],
)
def test_bins_that_are_always_dead_flag_their_ions_and_leave_the_rest_right(ion, offsets, spoiled):
    run = analyse(analysis_for(**SECTIONS), killed(SPECTRA, bin_of(ion) + np.array(offsets)))
    row, interval = run.rows[-1], run.intervals[-1]
    assert not row.flags and not interval.flags and "dead (NaN)" in interval.note
    assert flagged(row.ions.flags) == flagged(interval.value_flags) == spoiled
    is_sound = [name not in spoiled for name in RATES]
    assert (np.abs(interval.value - TRUE) < 4 * interval.sigma + 0.005 * TRUE)[is_sound].all()
    withheld = np.flatnonzero(np.isnan(row.unit_mass_rate[:200])) + 1
    assert withheld.tolist() == [round(parse_ion(ion).mz)] * bool(spoiled)
    in_use = [state == CalibrantState.USED for state in run.models[-1].calibrant_state]
    assert in_use == [name not in spoiled for name in CALIBRANTS]


def test_a_bin_that_is_dead_at_times_flags_only_those_rows_and_their_interval_across_a_restart():
    method = make_station(SECTIONS, "generic").method
    spectra = list(killed(SPECTRA, bin_of("C5H9+"), lambda spectrum: spectrum.seq in (2, 3)))
    first, second = make_analyser(method), make_analyser(method)
    rows = [first.analyse(spectrum)[-1] for spectrum in spectra[:6]]
    restore_state(save_state(method, first, RawSums(10), None), method, second, RawSums(10))
    run = analyse(second, spectra[6:])
    assert [row.seq for row in rows + run.rows if flagged(row.ions.flags)] == [2, 3]
    assert [flagged(interval.value_flags) for interval in run.intervals] == [{"C5H9+"}, set()]
    assert "in 2 spectra" in run.intervals[0].note and run.intervals[0].value[:8] == pytest.approx(TRUE[:8], rel=0.02)


def test_the_calibration_goes_on_when_every_calibrant_gets_a_dead_bin():
    bins = [bin_of(calibrant) + 1 for calibrant in CALIBRANTS]
    run = analyse(analysis_for(**SECTIONS), killed(SPECTRA[:10], bins, lambda spectrum: spectrum.seq == 9))
    assert not run.rows[9].flags and flagged(run.rows[9].ions.flags) == set(CALIBRANTS)
    assert run.ions()[9, :8] == pytest.approx(TRUE[:8], rel=0.05)


def test_many_dead_bins_void_the_spectrum():
    run = analyse(analysis_for(**SECTIONS), killed(SPECTRA[:4], slice(0, None, 100), lambda one: one.seq in (0, 3)))
    assert run.rows[0].flags == Flag.BAD_SAMPLES | Flag.NO_CALIBRATION
    assert Flag.BAD_SAMPLES in run.rows[3].flags and np.isnan(run.ions()[3]).all()


def test_a_raw_sum_keeps_a_lasting_dead_bin_and_no_more():
    spectra = list(killed(SPECTRA[:10], bin_of("C5H9+")))
    sums = RawSums(10)
    for spectrum, row in zip(spectra, analyse(analysis_for(**SECTIONS), spectra).rows, strict=True):
        sums.add(spectrum, row)
    [summed] = sums.close()
    assert np.flatnonzero(np.isnan(summed.samples)).tolist() == [bin_of("C5H9+")]


@pytest.mark.parametrize("state", [State.SAMPLE, State.BACKGROUND])
def test_a_species_from_the_table_is_flagged_through_its_unit_mass(state):
    inlet = AerosolInlet(transition_seconds=0.0, concentrations=lambda seconds: TRUTH)
    instrument = replace(acsm(inlet), duration=10.0, drift_ppm=lambda seconds: 0.0)
    spectra = [spectrum for spectrum, _ in islice(instrument.run(), 12)]
    dead = bin_of("NO+", instrument) + np.arange(-5, 6)
    analysis = analysis_for("acsm", aerosol={"ionisation_efficiency": 200, "route": "table"}, species={"interval": 120})
    run = analyse(analysis, killed(spectra, dead, lambda spectrum: spectrum.state == state))
    assert flagged(species(run, quantity="value_flags")[0], TRUTH) == {"NO3"}
    assert species(run, ["SO4"])[0] == pytest.approx(TRUTH["SO4"], rel=0.15)
