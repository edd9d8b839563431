from dataclasses import replace
from itertools import islice

import h5py
import numpy as np
import pytest
from rig import write_tofwerk

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.mass_axis import bins_from_hint
from tofstream.analysis.vocabulary.records import CalibrationHint
from tofstream.simulator.aerosol import acsm
from tofstream.sources.files.tofwerk import TofwerkFile

SPECTRA = [spectrum for spectrum, _ in islice(acsm().run(0, 1.7e9), 6)]


def read(path):
    with TofwerkFile(path) as file:
        return list(file), " ".join(file.notes)


def test_unwritten_bufs_are_left_out_and_units_are_ions(tmp_path):
    spectra, notes = read(write_tofwerk(tmp_path / "a.h5", SPECTRA[:5], bufs=4))
    assert [(s.seq, s.time, s.duration) for s in spectra] == [(k, 1.7e9 + k, pytest.approx(1)) for k in range(5)]
    np.testing.assert_allclose(spectra[4].samples * spectra[4].scale, SPECTRA[4].samples, rtol=1e-6)
    assert not notes


def test_segments_follow_each_other(tmp_path):
    spectra, _ = read(write_tofwerk(tmp_path / "a.h5", SPECTRA, bufs=1, segments=3))
    assert [s.time - 1.7e9 for s in spectra] == pytest.approx(range(6))
    np.testing.assert_array_equal(spectra[4].samples, 2 * SPECTRA[4].samples)


@pytest.mark.parametrize(
    ("mode", "p", "bin_of_100"),
    [
        (0, (1000, -50), 9950),
        (1, (1000, 5), 105),
        (2, (10, 3, 1.5), 10003),
        (3, (1000, -50, 0.01, 80), 9954),
        (4, (1000, -50, 0.001, 0.1, 2), 9972),
        (5, (1e-6, 1e-4, -1), 10000),
    ],
)
def test_each_calibration_mode(tmp_path, mode, p, bin_of_100):
    spectra, _ = read(write_tofwerk(tmp_path / "a.h5", SPECTRA[:2], p=p, mode=mode))
    assert bins_from_hint(spectra[0].hint, np.array([100.0])) == pytest.approx(bin_of_100)


def test_calibrations_traces_and_warnings_go_to_their_own_spectra(tmp_path):
    path = write_tofwerk(tmp_path / "a.h5", SPECTRA[:4])
    with h5py.File(path, "a") as file:
        file["FullSpectra/MassCalibration"] = [[1151.0, -701.0], [1152.0, -702.0]]
        file["FullSpectra/SaturationWarning"] = np.array([[0, 0], [0, 1]], "u1")
        file["TPS2/TwData"], file["TPS2/TwInfo"] = [[20.0], [21.0]], np.array([b"T [\xb0C] &percnt;"])
        file["A/B/TwData"], file["A/B/TwInfo"] = np.arange(4.0).reshape(2, 2, 1), np.array([b"valve"])
    spectra, _ = read(path)
    assert spectra[2].hint == CalibrationHint(0, (1152.0, -702.0))
    assert spectra[3].aux == {"A/B/valve": 3, "TPS2/T [°C] %": 21}
    assert [s.saturated for s in spectra] == [False, False, False, True]


def test_an_old_file_with_legacy_parameters_and_a_split_start_time(tmp_path):
    path = write_tofwerk(tmp_path / "a.h5", SPECTRA[:2], p=())
    with h5py.File(path, "a") as file:
        file["FullSpectra"].attrs.update({"MassCalibration a": 1100.0, "MassCalibration b": -3.0})
        file["TimingData"].attrs["AcquisitionTimeZero"] = file["TimingData"].attrs["AcquisitionTimeZero"].view("i4")
    spectra, _ = read(path)
    assert spectra[0].hint == CalibrationHint(0, (1100.0, -3.0)) and spectra[0].time == 1.7e9


def test_a_bare_file_goes_on_and_says_what_it_lacks(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["FullSpectra/TofData"] = np.ones((2, 2, 1, 100), "f4")
    spectra, notes = read(tmp_path / "a.h5")
    assert len(spectra) == 4 and spectra[0].scale is None and spectra[0].hint is None
    assert "no start time" in notes and "1 s is assumed" in notes


@pytest.mark.parametrize("p", [(1150.0, -700.0), (1150.0, 11_300.0), ()])
def test_a_gap_in_the_axis_is_put_back_whatever_the_stored_calibration(tmp_path, p):
    kept = np.r_[2000:5000, 9000:12_000]
    path = write_tofwerk(tmp_path / "a.h5", [replace(s, samples=s.samples[kept]) for s in SPECTRA[:2]], p=p)
    with h5py.File(path, "a") as file:
        file["FullSpectra/MassAxis"] = (((kept + 700) / 1150) ** 2).astype("f4")
    spectrum = read(path)[0][0]
    start = spectrum.recorded[0][0]
    assert np.subtract(spectrum.recorded, start).tolist() == [[0, 3000], [7000, 10_000]]
    np.testing.assert_array_equal(spectrum.samples[kept - 2000 + start], 2 * SPECTRA[0].samples[kept])
    assert bins_from_hint(spectrum.hint, np.array([(10_700 / 1150) ** 2])) == pytest.approx(8000 + start, abs=0.5)


@pytest.mark.parametrize("content", [None, b"text", 3000])
def test_a_missing_foreign_or_truncated_file_is_refused_by_name(tmp_path, content):
    path = tmp_path / "broken.h5"
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else write_tofwerk(path, SPECTRA).read_bytes()[:content])
    with pytest.raises(UserError, match=r"broken\.h5"):
        read(path)


@pytest.mark.parametrize("time", [np.inf, 1e15])
def test_an_absurd_time_is_refused(tmp_path, time):
    with h5py.File(path := write_tofwerk(tmp_path / "a.h5", SPECTRA), "a") as file:
        file["TimingData/BufTimes"][1, 0] = time
    with pytest.raises(UserError, match="BufTimes"):
        read(path)
