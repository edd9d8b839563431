"""Inputs that several tests share."""

import os
import shutil

import h5py
import numpy as np
import pytest


def program(name):
    """A system's program. Without it a test skips, except in CI."""
    found = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    return found or (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")


def write_tofwerk(path, spectra, bufs=2, segments=1, p=(1150.0, -700.0), mode=0):
    """A file in the vendor's layout, with 2 mV for each ion. Slots that the spectra do not fill stay unwritten."""
    data = np.array([2 * spectrum.samples for spectrum in spectra]).reshape(-1, segments, spectra[0].samples.size)
    slots = -(-len(data) // bufs) * bufs
    times = np.zeros(slots)
    times[: len(data)] = [spectrum.time - spectra[0].time for spectrum in spectra[::segments]]
    data = np.concatenate([data, np.zeros((slots - len(data), *data.shape[1:]), np.float32)])
    with h5py.File(path, "w", userblock_size=512) as file:
        file["FullSpectra/TofData"] = data.reshape(-1, bufs, *data.shape[1:])
        file["TimingData/BufTimes"] = times.reshape(-1, bufs)
        file.attrs.update(
            NbrWaveforms=[round(spectra[0].duration / 25e-6)], NbrBlocks=[1], IonMode=np.bytes_("positive")
        )
        file["TimingData"].attrs.update(
            TofPeriod=[25_000], AcquisitionTimeZero=np.array([round((spectra[0].time + 11644473600) * 1e7)], "u8")
        )
        file["FullSpectra"].attrs.update(
            {"SampleInterval": [1.25e-9], "Single Ion Signal": [2.5], "MassCalibMode": [mode]}
        )
        file["FullSpectra"].attrs.update({f"MassCalibration p{k + 1}": [value] for k, value in enumerate(p)})
    return path
