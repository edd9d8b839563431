import h5py
import numpy as np
import pytest
from real_files import FILES, cold_start, with_shifted_hint, without_hint
from rig import archived, tofstream
from workloads import analyse, analysis_for

from tofstream.analysis.vocabulary.records import Flag
from tofstream.sources.files.tofwerk import TofwerkFile


def window_sum(samples, calibration, mz, reach_ppm=700):
    p1, p2, p3 = calibration
    low, high = (round(p1 * (mz * (1 + side * 1e-6 * reach_ppm)) ** p3 + p2) for side in (-1, 1))
    return samples[low : high + 1].sum()


def test_the_vocus_file_agrees_with_plain_window_sums(samples, tmp_path):
    done = tofstream("process", samples / "V3_15s.h5", "--profile", "ptr", "--out", tmp_path)
    assert done.returncode == 0 and "12 spectra" in done.stdout and "12/12" in done.stderr
    assert archived(tmp_path, "time") == pytest.approx(1637170790.87 + np.arange(12), abs=0.01)
    assert not archived(tmp_path, "flags")[-4:].any() and np.isfinite(archived(tmp_path, "ion_rate")).all()
    with h5py.File(samples / "V3_15s.h5") as file:
        ions = file["FullSpectra/TofData"][...].reshape(15, -1)[8:12] * 0.25 / 2.6689
    for label in ("C2H5O+", "C3H7O+", "C2H5O2+", "C3H7O2+", "C6H5O2+"):
        k = list(archived(tmp_path, "ion")).index(label)
        sums = [
            window_sum(*pair, archived(tmp_path, "ion_mz")[k])
            for pair in zip(ions, archived(tmp_path, "calibration")[8:], strict=True)
        ]
        assert archived(tmp_path, "ion_rate")[8:, k] == pytest.approx(sums, rel=0.1)


def test_the_reader_reproduces_the_vendors_windows(samples):
    with h5py.File(samples / "V3_15s.h5") as file:
        table, vendor = file["PeakData/PeakTable"][...], file["PeakData/PeakData"][2, 1, 0] / 40016e-9
    with TofwerkFile(samples / "V3_15s.h5") as file:
        last = list(file)[-1]
    p1, p2 = last.hint.parameters
    low, high = (
        np.round(p1 * np.sqrt(table[f"{end} integration limit"].astype(float)) + p2).astype(int)
        for end in ("lower", "upper")
    )
    ours = [last.samples[a : b + 1].sum() * last.scale / last.duration for a, b in zip(low, high, strict=True)]
    assert np.array(ours)[vendor > 100] == pytest.approx(vendor[vendor > 100], rel=1e-4)


@pytest.mark.parametrize(("name", "distinct"), [("Control1.h5", 53), ("Specie-a1.h5", 50), ("ind1-1.h5", 48)])
def test_cropped_files_without_units_are_processed_and_say_so(samples, tmp_path, name, distinct):
    done = tofstream("process", samples / name, "--profile", "ptr", "--out", tmp_path)
    assert done.returncode == 0 and "single_ion_signal" in done.stdout
    assert archived(tmp_path, "flags").tolist() == [Flag.UNITS_UNKNOWN] * distinct
    rates = dict(zip(archived(tmp_path, "ion"), archived(tmp_path, "ion_rate").mean(axis=0), strict=True))
    assert np.isnan(rates["C2H5O+"]) and rates["C3H7O+"] > 1e5


def test_the_station_supplies_units_and_dominant_acetone_keeps_its_area(samples):
    with TofwerkFile(samples / "Control1.h5") as file:
        spectra = list(file)
    analysis = analysis_for("ptr", digitizer={"bin_width": 2e-10, "single_ion_signal": 2.9})
    analysis.preview(spectra)
    run = analyse(analysis, spectra)
    assert not run.flags.any()
    summed = np.mean([window_sum(s.samples, row.calibration, 59.049) for s, row in zip(spectra, run.rows, strict=True)])
    assert run.column("C3H7O+").mean() == pytest.approx(summed * 0.2 / 2.9, rel=0.1)


def test_the_icp_file_agrees_with_the_vendor(samples, tmp_path):
    assert (
        tofstream("process", samples / "tofwerk_au_50nm.h5", "--profile", "generic", "--out", tmp_path).returncode == 0
    )
    ions = archived(tmp_path, "ion_rate") * archived(tmp_path, "duration")[:, None]
    mean = dict(zip(archived(tmp_path, "ion"), ions.mean(axis=0), strict=True))
    assert len(ions) == 200
    assert (mean["Ar+"], mean["Au+"]) == pytest.approx((565.633, 1.5413), rel=0.1)


def test_the_file_without_spectra_is_refused_by_name(samples, tmp_path):
    done = tofstream("process", samples / "tofwerk_testdata.h5", "--profile", "generic", "--out", tmp_path / "out")
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1
    assert "tofwerk_testdata.h5" in done.stderr and "no raw spectra" in done.stderr


@pytest.mark.parametrize("change", [without_hint, with_shifted_hint])
@pytest.mark.parametrize("name", FILES)
def test_every_file_locks_without_its_stored_calibration(samples, name, change):
    calibrated, median_error_ppm = cold_start(samples / name, change)
    assert calibrated == 1 and median_error_ppm < 50


@pytest.mark.parametrize(("name", "profile"), [("ind1-1.h5", "generic"), ("tofwerk_au_50nm.h5", "ptr")])
def test_the_calibrants_of_another_instrument_give_no_lock(samples, name, profile):
    with TofwerkFile(samples / name) as file:
        spectra = list(file)[:17]
    assert (analyse(analysis_for(profile), spectra).flags & Flag.NO_CALIBRATION).all()
