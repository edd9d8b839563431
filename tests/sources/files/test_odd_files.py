"""Times, segments, analysers and traces as real files have them."""

from itertools import islice

import h5py
import numpy as np
import pytest
from rig import write_tofwerk

from tofstream.analysis.species.gas.drift_tube import read_tube
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.settings import PtrSettings
from tofstream.simulator.aerosol import acsm
from tofstream.sources.files.reading import Reading
from tofstream.sources.files.recordings import open_recording
from tofstream.sources.files.tofwerk import TofwerkFile
from tofstream.sources.stream.wire import decode, encode

START = 1.7e9
SPECTRA = [spectrum for spectrum, _ in islice(acsm().run(0, START), 16)]
NAN = np.nan


def read(path, **reading):
    with open_recording(path, Reading(**reading)) as file:
        spectra = list(file)
        assert file.middle_times == pytest.approx([one.time + one.duration / 2 for one in spectra], abs=1e-5)
        return spectra, " ".join(file.notes)


def tofwerk_with_times(path, written, seconds):
    write_tofwerk(path, SPECTRA[:written], bufs=6)
    with h5py.File(path, "a") as file:
        file["TimingData/BufTimes"][0] = seconds
    return path


def ionicon_with_times(path, written, seconds):
    """A cycle's stamp is its end, in seconds since 1904, and zero if there is none."""
    ends = np.where((np.array(seconds) != 0) | (np.arange(6) == 0) & any(seconds), START + 1 + 2082844800, 0) + seconds
    with h5py.File(path, "w") as file:
        file.attrs.update({"Single Spec Duration (ms)": [1000.0], "FileCreatedTime_UTC": [START + 2082844800]})
        file["SPECdata/Intensities"] = [one.samples * (k < written) for k, one in enumerate(SPECTRA[:6])]
        file["SPECdata/Times"] = np.outer(ends, [0, 0, 1, 0])
    return path


@pytest.mark.parametrize("write", [tofwerk_with_times, ionicon_with_times])
@pytest.mark.parametrize(
    ("written", "seconds", "kept", "words"),
    [
        (4, [0, 1, 2, 3, NAN, NAN], [0, 1, 2, 3], None),
        (1, [0, NAN, NAN, NAN, NAN, NAN], [0], None),
        (6, [0, 1, NAN, 3, 0, 5], [0, 1, 3, 5], "2 of its spectra have no time"),
        (5, [0, 1, 2, 3, NAN, NAN], [0, 1, 2, 3], "1 of its spectra have no time"),
        (6, [NAN, 1, 2, 3, 4, 5], [1, 2, 3, 4, 5], "1 of its spectra have no time"),
        (5, [0] * 6, [0, 1, 2, 3, 4], "rebuilt 1 s apart"),
        (5, [NAN] * 6, [0, 1, 2, 3, 4], "rebuilt 1 s apart"),
    ],
)
def test_missing_times_are_left_out_or_rebuilt_and_never_in_silence(tmp_path, write, written, seconds, kept, words):
    spectra, notes = read(write(tmp_path / "a.h5", written, seconds))
    assert [one.time - START for one in spectra] == pytest.approx(kept, abs=1e-5)
    for one, k in zip(spectra, kept, strict=True):
        np.testing.assert_allclose(one.samples * one.scale, SPECTRA[k].samples, rtol=1e-6)
    assert words in notes if words else "time" not in notes


def test_a_path_may_be_text(tmp_path):
    with TofwerkFile(str(write_tofwerk(tmp_path / "a.h5", SPECTRA[:2]))) as file:
        assert [one.run for one in file] == ["a", "a"]
    with pytest.raises(UserError, match="no such file"):
        TofwerkFile(str(tmp_path / "b.h5"))


def co_added(path, attribute="NbrBlocks", segments=8):
    """Each buf is 20,000 passes through segments of two extractions, or 50 µs, each."""
    write_tofwerk(path, SPECTRA, bufs=1, segments=segments)
    with h5py.File(path, "a") as file:
        file.attrs.update({"NbrWaveforms": [2], attribute: [20_000]})
    return path


@pytest.mark.parametrize("attribute", ["NbrBlocks", "NbrMemories"])
def test_co_added_segments_are_one_spectrum_that_spans_the_buf(tmp_path, attribute):
    spectra, notes = read(co_added(tmp_path / "a.h5", attribute))
    assert [(one.time - START, one.duration, one.extractions) for one in spectra] == [
        (0, pytest.approx(8), 320_000),
        (8, pytest.approx(8), 320_000),
    ]
    np.testing.assert_allclose(spectra[1].samples * spectra[1].scale, sum(one.samples for one in SPECTRA[8:]), 1e-5)
    assert "summed" in notes


def test_co_added_segments_may_be_ptof_steps(tmp_path):
    spectra, notes = read(co_added(tmp_path / "a.h5"), ptof=True, ptof_delay_seconds=1e-4)
    sent = decode(encode(spectra[1]))
    assert (sent.particle_timing.first, sent.particle_timing.step) == pytest.approx((125e-6, 50e-6))
    np.testing.assert_allclose(sent.samples * sent.scale, [one.samples for one in SPECTRA[8:]], rtol=1e-6)
    assert "PToF steps of 50 µs" in notes
    too_few, notes = read(co_added(tmp_path / "a.h5", segments=4), ptof=True)
    assert too_few[0].particle_timing is None and "does not suit PToF" in notes
    consecutive, _ = read(write_tofwerk(tmp_path / "a.h5", SPECTRA, bufs=1, segments=8), ptof=True)
    assert len(consecutive) == 16 and consecutive[0].particle_timing is None


def test_the_second_tof_has_its_own_spectra_calibration_and_units(tmp_path):
    path = write_tofwerk(tmp_path / "a.h5", SPECTRA[:2])
    with pytest.raises(UserError, match="no second ToF"):
        read(path, tof=2)
    with h5py.File(path, "a") as file:
        file["FullSpectra2/TofData"] = [[[4 * one.samples] for one in SPECTRA[2:4]]]
        file["FullSpectra2"].attrs.update({"Single Ion Signal": 5.0, "MassCalibration a": 900, "MassCalibration b": 7})
    assert "source.tof" in read(path)[1]
    spectra, notes = read(path, tof=2)
    np.testing.assert_allclose(spectra[1].samples * spectra[1].scale, SPECTRA[3].samples, rtol=1e-6)
    assert spectra[1].hint.parameters == (900, 7) and spectra[1].polarity is None and not notes


@pytest.mark.parametrize("single_ion", [2.5, 0.0])
def test_a_counted_event_is_one_ion_in_the_bin_that_holds_its_time(tmp_path, single_ion):
    path = write_tofwerk(tmp_path / "a.h5", SPECTRA[:1], bufs=1)
    with h5py.File(path, "a") as file:
        del file["FullSpectra/TofData"]
        file.attrs["NbrSamples"] = [3_000_001]
        clock = {"SampleInterval": np.float32(1e-9), "ClockPeriod": np.float32(2e-10)}
        file["FullSpectra"].attrs.update(clock | {"Single Ion Signal": single_ion})
        events = file.create_dataset("FullSpectra/EventList", (1, 1, 1), h5py.vlen_dtype("<u4"))
        events[0, 0, 0] = np.array([4, 5, 9, 10, 14_999_999, 15_000_000], "<u4")
    [spectrum], _ = read(path)
    ions = {int(k): spectrum.samples[k] * spectrum.scale for k in np.flatnonzero(spectrum.samples)}
    assert ions == pytest.approx({0: 1, 1: 2, 2: 1, 2_999_999: 1, 3_000_000: 1})


@pytest.mark.parametrize("vendor", ["tofwerk", "ionicon"])
@pytest.mark.parametrize("group", ["AddTraces/PTR-Reaction", "PTR-Reaction"])
@pytest.mark.parametrize(
    "names",
    [
        ("Udrift[V]", "p-Drift[mbar]", "T-Drift[°C]", "E/N[Td]"),
        ("Udrift", "p-Drift", "T-Drift (deg C)", "E/N"),
        ("Udrift_Act", "p-Drift_Act", "T-Drift_Act", "E/N_Act"),
        ("Udrift[Act]", "Press_Drift_Act", "Temp: T-Drift[Act]", "E/N[Act]"),
        ("DPS_Udrift_Act", "Press_Drift_Act [mbar]", "T-Drift_Act [°C]", "E_N_Act"),
    ],
)
def test_the_drift_tube_is_found_under_each_spelling_and_never_by_its_set_value(tmp_path, vendor, group, names):
    write = tofwerk_with_times if vendor == "tofwerk" else ionicon_with_times
    path = write(tmp_path / "a.h5", 6, list(range(6)))
    prefix = "Tw" if vendor == "tofwerk" else ""
    with h5py.File(path, "a") as file:
        file[f"{group}/{prefix}Info"] = np.array([name.encode("latin-1") for name in ("Udrift_Set", *names)])
        file[f"{group}/{prefix}Data"] = [[650, 600, 2.4, 60, 125]] * 6
    reading = read_tube(PtrSettings(), read(path)[0][0].aux)
    assert not reading.missing and reading.stated_townsends == 125
    assert (reading.tube.volts, reading.tube.hectopascals, reading.tube.kelvins) == (600, 2.4, 333.15)
