"""Ionicon's layout and Tofwerk's EventList. No real file is at hand, so these follow the descriptions."""

import zlib
from dataclasses import replace
from itertools import islice

import h5py
import numpy as np
import pytest
from rig import archived, tofstream, write_tofwerk

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.simulator.aerosol import acsm
from tofstream.simulator.ptr import TOWN_AIR_PPB, TRANSMISSION, DriftTube, ptr
from tofstream.sources.files.tofwerk import TofwerkFile


def test_an_ionicon_file_gives_mixing_ratios(tmp_path):
    spectra = [
        spectrum
        for spectrum, _ in islice(replace(ptr(DriftTube(lambda seconds: TOWN_AIR_PPB)), duration=2.0).run(0, 1.7e9), 6)
    ]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs.update(
            {
                "InstrumentType": [np.bytes_("PTR-TOF")],
                "Single Spec Duration (ms)": [2000.0],
                "Timebin width (ps)": [250.0],
            }
        )
        file["SPECdata/Intensities"] = [*(s.samples / 2 for s in spectra), 0 * spectra[0].samples]
        file["SPECdata/Times"] = [
            *([k, k, s.time + 2 + 2082844800, 2 * k] for k, s in enumerate(spectra)),
            [0, 0, 0, 0],
        ]
        file["CALdata/Spectrum"], file["CALdata/Mapping"] = np.zeros((0, 2)), [[25.0, 37_003.0], [100.0, 76_006.0]]
        file["AddTraces/PTR-Reaction/Data"] = [[650, 600, 2.4, 60]] * 7
        file["AddTraces/PTR-Reaction/Info"] = [
            [b"Udrift_Set", b"Udrift_Act", b"Press_Drift_Act", b"T-Drift_Act"],
            [b"V", b"V", b"mbar", b"\xb0C"],
        ]
        file["PTR-Transmission/Descriptions"] = [b"", b"2026"]
        file["PTR-Transmission/Masses_Factors"] = [np.zeros((2, 6)), np.transpose([*TRANSMISSION, (0, 0)])]
    done = tofstream("process", tmp_path / "a.h5", "--profile", "ptr", "--out", tmp_path / "out")
    assert done.returncode == 0 and "counts per second" in done.stdout
    assert archived(tmp_path / "out", "time").tolist() == [spectrum.time for spectrum in spectra]
    ppb = dict(
        zip(archived(tmp_path / "out", "species/name"), archived(tmp_path / "out", "species/value")[0], strict=True)
    )
    sigma = dict(zip(ppb, archived(tmp_path / "out", "species/sigma")[0], strict=True))
    assert ppb["CH5O+"] == pytest.approx(12, abs=3.5 * sigma["CH5O+"]) and sigma["CH5O+"] < 0.4


def event_file(path, words, compress=None):
    write_tofwerk(path, [next(acsm().run(0, 1.7e9))[0]], bufs=1)
    with h5py.File(path, "a") as file:
        del file["FullSpectra/TofData"]
        file.attrs["NbrSamples"] = [20]
        file["FullSpectra"].attrs["ClockPeriod"] = [2.5e-9]
        data = np.array(words, "<u4")
        data = np.frombuffer(compress(data.tobytes()), "u1") if compress else data
        file.create_dataset("FullSpectra/EventList", (1, 1, 1), h5py.vlen_dtype(data.dtype))[0, 0, 0] = data
    with TofwerkFile(path) as file:
        return next(iter(file)).samples


@pytest.mark.parametrize("compress", [None, zlib.compress])
def test_events_add_up_at_their_times(tmp_path, compress):
    one_and_a_half, two = np.array([1.5, 2.0], "<f4").view("<u4").tolist()
    words = [2 << 24 | 3, one_and_a_half, two, 1 << 24 | 3, two, 8, 8]
    samples = event_file(tmp_path / "a.h5", words, compress)
    assert {k: value for k, value in enumerate(samples.tolist()) if value} == {6: 3.5, 7: 2.0, 16: 4.0}  # 2 mV an ion


@pytest.mark.parametrize(
    ("words", "compress", "cause"), [([5 << 24 | 3, 0], None, "cut short"), ([1, 2], bytes, "LZ4")]
)
def test_unreadable_events_are_refused_with_their_cause(tmp_path, words, compress, cause):
    with pytest.raises(UserError, match=cause):
        event_file(tmp_path / "a.h5", words, compress)
