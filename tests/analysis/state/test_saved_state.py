"""An analysis that is saved and restored, by this release and by earlier ones."""

import dataclasses
import shutil
import time
import typing
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from workloads import analyse

from tofstream.analysis.analyser import make_analyser
from tofstream.analysis.intervals.raw_sums import RawSums
from tofstream.analysis.state.saving import restore_state, save_state
from tofstream.analysis.state.schema import STATE_FORMAT_VERSION, SavedState
from tofstream.analysis.vocabulary.records import SpectrumResult, State
from tofstream.simulator.catalogue import INSTRUMENTS
from tofstream.sinks.archive.state_folder import StateFolder
from tofstream.station.station import make_station

START = 1_700_000_040
STORED = Path(__file__).parents[2] / "stored"


def halves(profile):
    spectra = [spectrum for spectrum, _ in islice(INSTRUMENTS[profile]().run(0, START), 60)]
    return make_station({"species": {"interval": 120}}, profile).method, spectra[:35], spectra[35:]


def through_a_file(folder, method, analysis, raw_sums=None, name="analysis"):
    state = StateFolder(folder)
    state.save(name, save_state(method, analysis, raw_sums or RawSums(120), None))
    return state.load(name, lambda snapshot: snapshot)


def test_it_is_saved_before_the_clock_has_been_set(tmp_path, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 100.0)
    method = make_station({}, "acsm").method
    assert through_a_file(tmp_path, method, make_analyser(method)) is not None


def stored(folder, version, name):
    shutil.copytree(STORED / f"state-{version}", folder / ".state")
    return StateFolder(folder).load(name, lambda snapshot: snapshot)


def restored(snapshot, method, raw_sums=None):
    analysis = make_analyser(method)
    return analysis if restore_state(snapshot, method, analysis, raw_sums or RawSums(120)) else None


def fed(method, spectra):
    analysis = make_analyser(method)
    for spectrum in spectra:
        analysis.analyse(spectrum)
    return analysis


@pytest.mark.parametrize("version", ["now", 1, 2])
@pytest.mark.parametrize("profile", ["acsm", "ams", "ptr", "spams"])
def test_a_restored_analysis_goes_on_as_if_it_had_not_stopped(tmp_path, profile, version):
    method, first, second = halves(profile)
    unbroken = fed(method, first)
    snapshot = through_a_file(tmp_path, method, unbroken) if version == "now" else stored(tmp_path, version, profile)
    rest, whole = analyse(restored(snapshot, method), second), analyse(unbroken, second)
    assert (rest.flags == whole.flags).all()
    assert [row.category for row in rest.rows] == [row.category for row in whole.rows]
    ours, theirs = rest.intervals[-1], whole.intervals[-1]
    assert (ours.time, ours.sample_seconds, ours.flags) == (theirs.time, theirs.sample_seconds, theirs.flags)
    usual_sigmas = 0.1 if version == "now" else 0.2  # an earlier release has learned a slightly different model
    misses = np.abs(ours.ion_rate - theirs.ion_rate) / (theirs.ion_rate_sigma + 1e-9)
    if profile == "spams" and version != "now":  # earlier releases left some baseline in the absent ions
        misses = misses[[ion in INSTRUMENTS[profile]().ions for ion in rest.layout.ions]]
    assert np.nanmedian(misses) < usual_sigmas
    assert np.nanmax(np.abs(ours.value - theirs.value)[:5] / (theirs.sigma[:5] + 1e-9)) < 1


def test_sums_on_an_earlier_tuning_outlast_a_restart(tmp_path):
    method, first, second = halves("acsm")
    analysis = fed(method, first)
    analysis.start_over()
    ours = analyse(restored(through_a_file(tmp_path, method, analysis), method), second).intervals[-1]
    assert ours.sample_seconds == sum(one.duration for one in first + second if one.state == State.SAMPLE)


def test_a_state_that_knows_a_label_by_its_written_mass_is_carried_over(tmp_path):
    """Its interval holds a finished part, and nitrogen as two ions."""
    _, first, second = halves("acsm")
    labels = ["O2+", "C4H7+ 55.054", "nitrogen 28.006", "NO+"]
    snapshot = stored(tmp_path, 1, "written-masses")

    def method_for(labels):
        return make_station({"species": {"interval": 120}, "ions": {"list": labels}}, "acsm").method

    for changed in (labels[:3], [*labels[:3], "NO2+"]):
        assert restored(snapshot, method_for(changed)) is None
    grown = analyse(restored(snapshot, method_for(["NO2+", *labels[::-1]])), second).intervals[-1]
    method = method_for(labels)
    ours, theirs = analyse(restored(snapshot, method), second), analyse(make_analyser(method), first + second)
    assert ours.intervals[-1].sample_seconds > sum(row.duration for row in ours.rows if row.state == State.SAMPLE)
    assert ours.intervals[-1].ion_rate[0] == pytest.approx(theirs.intervals[-1].ion_rate[0], rel=0.02)
    assert grown.ion_rate[-1] == pytest.approx(ours.intervals[-1].ion_rate[0], rel=0.002)
    assert np.isnan(grown.ion_rate[0])  # the finished part lacks it
    assert ours.rows[0].ions.rate[2] == pytest.approx(theirs.rows[35].ions.rate[2], rel=0.01)


def test_open_raw_sums_outlast_a_restart_and_keep_every_count(tmp_path):
    method, first, second = halves("ams")
    analysis, sums, written = make_analyser(method), RawSums(120), Counter()
    for spectrum in first + second:
        if spectrum is second[0]:
            snapshot = through_a_file(tmp_path, method, analysis, sums)
            sums = RawSums(120)
            restored(snapshot, method, sums)
        [row] = [result for result in analysis.analyse(spectrum) if isinstance(result, SpectrumResult)]
        assert not sums.add(spectrum, row)
        if row.state != State.TRANSITION:
            written[row.state] += spectrum.samples.sum(dtype=float)
    assert {one.state: one.samples.sum(dtype=float) for one in sums.close()} == pytest.approx(written, rel=1e-4)


@pytest.mark.parametrize("damage", ["a newer format", "a missing part", "a wrong type"])
def test_a_state_that_breaks_the_schema_is_refused(tmp_path, damage):
    method, first, _ = halves("acsm")
    snapshot = through_a_file(tmp_path, method, fed(method, first[:2]))
    if damage == "a newer format":
        snapshot = dataclasses.replace(snapshot, format_version=STATE_FORMAT_VERSION + 1)
    elif damage == "a missing part":
        del snapshot.tree["analysis"]["intervals"]["sample"]
    else:
        snapshot.tree["analysis"]["model"]["version"] = "one"
    with pytest.raises(ValueError, match=r"newer|sample|version"):
        restored(snapshot, method)


def fields_below(kind, path=""):
    """The path of every field, with whether it has a default."""
    if dataclasses.is_dataclass(kind):
        for field in dataclasses.fields(kind):
            yield path + field.name, field.default is not dataclasses.MISSING or callable(field.default_factory)
            yield from fields_below(field.type, f"{path}{field.name}.")
    else:
        for inner in typing.get_args(kind):
            yield from fields_below(inner, path)


def test_the_schema_keeps_its_released_fields_and_new_ones_have_defaults():
    released = set((STORED / f"state-{STATE_FORMAT_VERSION}" / "fields.txt").read_text().split())
    today = dict(fields_below(SavedState))
    assert released <= today.keys()
    added = [path for path in today.keys() - released if path.rpartition(".")[0] in {*released, ""}]
    assert all(today[path] for path in added)
