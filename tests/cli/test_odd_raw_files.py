"""Odd raw files through the commands, run in this process."""

import shutil
from dataclasses import replace
from itertools import islice

import h5py
import numpy as np
import pytest
from aerosol import TRUTH
from rig import archived, write_tofwerk
from typer.testing import CliRunner
from workloads import CALIBRANTS, analyse, analysis_for, steady

from tofstream.analysis.vocabulary.records import Flag, IonFlag, State
from tofstream.cli.main import app
from tofstream.daemon.health import Health, Surroundings
from tofstream.simulator.aerosol import acsm
from tofstream.simulator.ams import ams, chopped_inlet


def said(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def process(path, out, *options):
    return said("process", path, "--out", out, "--jobs", 1, *(options or ("--profile", "ptr")))


@pytest.fixture(scope="module")
def clean(cases, tmp_path_factory):
    out = tmp_path_factory.mktemp("clean")
    process(cases / "odd-inputs/clean.h5", out)
    return out


def assert_true_rates(cases, out):
    ions = archived(out, "ion").tolist()
    means = archived(out, "ion_rate").mean(axis=0)
    for line in (cases / "odd-inputs/truth.csv").read_text().split()[1:]:
        name, rate = line.split(",")
        assert means[ions.index(name)] == pytest.approx(float(rate), rel=0.03)


def test_a_dead_bin_gives_the_clean_rates(cases, clean, tmp_path):
    assert "1 dead (NaN) bin" in process(cases / "odd-inputs/dead-bin.h5", tmp_path)
    assert_true_rates(cases, tmp_path)
    for name in ("ion_rate", "unit_mass_rate"):
        np.testing.assert_allclose(archived(tmp_path, name), archived(clean, name), rtol=1e-3, atol=2)
    assert not (archived(tmp_path, "ion_flags") & IonFlag.DEAD_BINS).any()
    assert archived(tmp_path, "flags").tolist() == archived(clean, "flags").tolist()


@pytest.mark.parametrize(("name", "spectra", "is_rebuilt"), [("aborted", 9, False), ("zero-times", 12, True)])
def test_missing_times(cases, clean, tmp_path, name, spectra, is_rebuilt):
    assert ("rebuilt 1 s apart" in process(cases / f"odd-inputs/{name}.h5", tmp_path)) == is_rebuilt
    assert archived(tmp_path, "time").tolist() == archived(clean, "time")[:spectra].tolist()
    assert_true_rates(cases, tmp_path)


def test_anions_under_ptr_are_named_by_their_polarity(cases, tmp_path):
    path = shutil.copyfile(cases / "iodide/raw.h5", tmp_path / "raw.h5")
    with h5py.File(path, "a") as file:
        # One spectrum is enough, and each search for a lock that is not there takes seconds.
        first = file["FullSpectra/TofData"][:1]
        del file["FullSpectra/TofData"]
        file["FullSpectra/TofData"] = first
    assert "negative polarity" in process(path, tmp_path / "out")
    assert (archived(tmp_path / "out", "flags") & Flag.POLARITY_DOUBTFUL).all()


RATES = dict.fromkeys(CALIBRANTS, 5e4)
SECTIONS = {"ions": {"list": CALIBRANTS}, "calibration": {"ions": CALIBRANTS}}


def spectra_of(rates, count=10, **changes):
    return [spectrum for spectrum, _ in islice(steady(rates, 2000.0, 30_000, **changes).run(0, 1.7e9), count)]


def station(folder, more=""):
    path = folder / "station.toml"
    path.write_text(
        f'instrument.profile = "generic"\nions.list = {CALIBRANTS}\ncalibration.ions = {CALIBRANTS}\n{more}'
    )
    return "--config", path


def test_calibrants_overrule_a_wrong_label_and_each_command_says_so(tmp_path):
    path = write_tofwerk(tmp_path / "a.h5", spectra_of(RATES), p=())
    with h5py.File(path, "a") as file:
        file.attrs["IonMode"] = np.bytes_("negative")
        file["FullSpectra/TofData"][:, :, :, 20_000] = np.nan
    for words in (
        process(path, tmp_path / "out", *station(tmp_path)),
        said("inspect", path, "--out", tmp_path / "a.html", *station(tmp_path)),
        (tmp_path / "a.html").read_text(encoding="utf-8"),
        said("discover", path, "--out", tmp_path / "a.csv", *station(tmp_path)),
    ):
        assert "label is taken to be wrong" in words and "dead (NaN)" in words
    assert not archived(tmp_path / "out", "flags").any()
    assert archived(tmp_path / "out", "ion_rate") == pytest.approx(5e4, rel=0.03)


def test_a_false_lock_on_anions_flags_every_number_and_shows_in_the_health():
    """Three anions lie within 20 ppm of calibrants, among stronger ones that the list lacks."""
    alike = dict.fromkeys(["C3H7O-", "C7H9-", "C6H5I-"], 2e4)
    others = dict.fromkeys(["NO2-", "NO3-", "C2H3O3-", "HSO4-", "I-", "IH2O-", "ICH2O2-"], 1e5)
    run = analyse(analysis_for(**SECTIONS), spectra_of(alike | others, polarity="-"))
    assert np.isfinite(run.ions()[-1]).any() and (run.flags & Flag.POLARITY_DOUBTFUL).all()
    assert Flag.POLARITY_DOUBTFUL in run.intervals[0].flags and "negative polarity" in run.intervals[0].note
    health = Health(60, 600, run.layout.calibrant_mz)
    health.observe(run.rows[-1])
    assert any("polarity" in reason for reason in health.status(Surroundings()).reasons)


def test_a_wrong_label_on_a_live_stream_leaves_the_first_interval_unflagged():
    spectra = [replace(spectrum, polarity="-") for spectrum, _ in islice(acsm().run(), 12)]
    [interval] = analyse(analysis_for("acsm"), spectra).intervals
    assert Flag.POLARITY_DOUBTFUL not in interval.flags and "label is taken to be wrong" in interval.note


def test_the_second_tof_is_chosen_by_the_station_or_by_an_option(tmp_path):
    path = write_tofwerk(tmp_path / "a.h5", spectra_of(RATES, 4), p=())
    with h5py.File(path, "a") as file:
        file.copy("FullSpectra", "FullSpectra2")
        file["FullSpectra/TofData"][...] = 0
    process(path, tmp_path / "out", *station(tmp_path, "source.tof = 2"))
    assert archived(tmp_path / "out", "ion_rate") == pytest.approx(5e4, rel=0.03)
    assert "all of these spectra already" in process(path, tmp_path / "out", *station(tmp_path), "--tof", 2)


def test_an_ams_takes_sizes_from_the_segments_of_a_file(tmp_path):
    instrument = replace(ams(chopped_inlet(concentrations=lambda seconds: TRUTH), False), ptof_every=1000)
    spectra = [spectrum for spectrum, _ in islice(instrument.run(0, 1_700_000_040), 20)]
    ptof = spectra[2]
    assert ptof.particle_timing and spectra[7].state == State.BACKGROUND
    raw = tmp_path / "raw"
    raw.mkdir()
    p = instrument.calibration[:2]
    write_tofwerk(raw / "before.h5", spectra[:2], bufs=1, p=p)
    write_tofwerk(raw / "after.h5", spectra[3:], bufs=1, p=p)
    write_tofwerk(raw / "ptof.h5", [replace(ptof, samples=step) for step in ptof.samples], 1, len(ptof.samples), p)
    with h5py.File(raw / "ptof.h5", "a") as file:
        file.attrs.update(NbrWaveforms=[2], NbrBlocks=[113])  # steps of 52 µs, for a second
        file["TimingData"].attrs["TofPeriod"] = [26_000]
    (tmp_path / "ams.toml").write_text(
        'instrument.profile = "ams"\naerosol.ionisation_efficiency = 1.05e-6\n'
        'state.pattern = [["sample", 5], ["background", 5]]\n'
        "size.curves = [{v_large = 22.01, v_gas = 686, d_star = 5.41}]\n"
    )
    assert "read as PToF steps" in process(raw, tmp_path / "out", "--config", tmp_path / "ams.toml")
    mass = np.nan_to_num(archived(tmp_path / "out", "species/size_distribution")[0]).sum(axis=0)
    crown = mass > 0.3 * mass.max()
    log_nm = np.log(archived(tmp_path / "out", "species/diameter"))
    assert np.exp(np.average(log_nm[crown], weights=mass[crown])) == pytest.approx(480, rel=0.1)
