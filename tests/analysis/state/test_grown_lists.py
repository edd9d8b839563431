"""A saved state is carried over to a list that has gained ions."""

import shutil
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from workloads import CALIBRANTS, analyse, steady

from tofstream.analysis.analyser import make_analyser
from tofstream.analysis.intervals.raw_sums import RawSums
from tofstream.analysis.peaks.model import OwnShape
from tofstream.analysis.profiles import profile_defaults
from tofstream.analysis.state.growth import carry_over
from tofstream.analysis.state.saving import restore_state, save_state
from tofstream.analysis.state.schema import Fingerprint, SavedState
from tofstream.analysis.vocabulary.records import Flag, IonFlag
from tofstream.simulator.catalogue import INSTRUMENTS
from tofstream.sinks.archive.state_folder import StateFolder
from tofstream.station.station import make_station

STORED = Path(__file__).parents[2] / "stored"
LISTED = [*CALIBRANTS, "C5H9+"]
# The first is a guest until it is listed. The second lies half way between two masses, on coarse cells.
GROWN = ["C4H5O+", *LISTED[::-1], "C9H7++"]
RATES = dict.fromkeys(LISTED, 2e4) | {"C4H5O+": 8e3, "C9H7++": 3e3}


def method_for(labels):
    sections = {"ions": {"list": labels}, "calibration": {"ions": CALIBRANTS}, "species": {"interval": 20}}
    return make_station(sections, "generic").method


def restored(snapshot, method):
    analysis = make_analyser(method)
    return analysis if restore_state(snapshot, method, analysis, RawSums(120)) else None


@pytest.fixture(scope="module")
def stopped():
    """The state after 12 s of an interval of 20, and the spectra that follow."""
    spectra = [spectrum for spectrum, _ in islice(steady(RATES).run(0), 40)]
    method = method_for(LISTED)
    analysis = make_analyser(method)
    for spectrum in spectra[:12]:
        analysis.analyse(spectrum)
    return save_state(method, analysis, RawSums(20), None), spectra[12:]


def test_a_new_ion_on_coarse_cells_is_flagged_until_the_open_interval_has_ended(stopped):
    snapshot, rest = stopped
    method = method_for(GROWN)
    analysis = restored(snapshot, method)
    analysis.analyse(rest[0])
    run = analyse(restored(save_state(method, analysis, RawSums(20), None), method), rest[1:])
    first, second = run.intervals
    assert (first.sample_seconds, first.flags) == (20, 0)
    assert first.value[:-1] == pytest.approx([RATES[label] for label in GROWN[:-1]], rel=0.02)
    assert not (first.value_flags[:-1] & IonFlag.POOR_FIT).any()
    assert first.value_flags[-1] & IonFlag.POOR_FIT
    assert [row.seq for row in run.rows if row.flags & Flag.RETUNED] == [20]
    assert not second.value_flags[-1]
    assert second.value[-1] == pytest.approx(RATES["C9H7++"], rel=0.02)


def test_new_ions_on_fine_cells_cost_nothing(stopped):
    snapshot, rest = stopped
    assert not analyse(restored(snapshot, method_for(GROWN[:-1])), rest).flags.any()


def test_what_goes_by_ion_follows_its_ion(stopped):
    state = stopped[0].read(SavedState)
    learner = state.analysis.calibrator.tuning.learner
    learner.rolling_sum.clipped_seconds = np.arange(1.0, 7.0)
    learner.model.own_shapes.clear()
    learner.model.own_shapes[1] = OwnShape(0.1, 1.2, 0.01)
    state.analysis.intervals.open_interval.saturated_ions.add(0)
    assert (np.abs(learner.model.guests.mz - 69.0335) < 0.002).any()

    method = method_for(GROWN)
    wanted = Fingerprint.of(method, make_analyser(method).layout)
    grown = carry_over(state, wanted).analysis
    learner = grown.calibrator.tuning.learner
    assert learner.rolling_sum.clipped_seconds.tolist() == [0, 6, 5, 4, 3, 2, 1, 0]
    assert list(learner.model.own_shapes) == [GROWN.index(LISTED[1])]
    assert grown.intervals.open_interval.saturated_ions == {GROWN.index(LISTED[0])}
    assert not (np.abs(learner.model.guests.mz - 69.0335) < 0.002).any()
    assert carry_over(state, replace(wanted, interval_seconds=30.0)) is None


def test_a_lost_ion_starts_afresh(stopped):
    assert restored(stopped[0], method_for([*CALIBRANTS, "C4H5O+", "C9H7++"])) is None


def test_a_released_aerosol_state_takes_more_ions_and_species(tmp_path):
    shutil.copytree(STORED / "state-1", tmp_path / ".state")
    snapshot = StateFolder(tmp_path).load("acsm", lambda snapshot: snapshot)
    listed = profile_defaults("acsm")["ions"]["list"]
    usual = make_station({"species": {"interval": 120}}, "acsm").method
    grown = make_station({"species": {"interval": 120}, "ions": {"list": ["Pb+", "Rb+", *listed[::-1]]}}, "acsm").method
    rest = [spectrum for spectrum, _ in islice(INSTRUMENTS["acsm"]().run(0, 1_700_000_040), 35, 60)]
    ours, theirs = (analyse(restored(snapshot, method), rest).intervals[-1] for method in (grown, usual))
    assert (ours.sample_seconds, ours.flags) == (theirs.sample_seconds, theirs.flags)
    assert ours.value[:5] == pytest.approx(theirs.value[:5], rel=0.02)

    state = restore_state(snapshot, usual, make_analyser(usual), RawSums(120))
    saved = state.fingerprint
    aerosol = state.analysis.species.aerosol
    aerosol.actris_flags.previous_values[:] = np.arange(len(saved.species))
    aerosol.recent_backgrounds[:] = [np.arange(1.0, saved.unit_masses + len(saved.fitted_ions) + 1)]
    wanted = replace(saved, species=["new", *saved.species], fitted_ions=[("Rb+", 84.9112), *saved.fitted_ions])
    carried = carry_over(state, wanted).analysis.species.aerosol
    assert carried.actris_flags.previous_values[:3] == pytest.approx([np.nan, 0, 1], nan_ok=True)
    assert carried.recent_backgrounds[0][199:202].tolist() == [200, 0, 201]
    assert carry_over(state, replace(saved, species=saved.species[1:])) is None
