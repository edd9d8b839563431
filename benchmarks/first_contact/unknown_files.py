"""From a file with no profile to calibrated results: `init --from`, and then `process` with the file that it prints.

Each simulated instrument gets a mass axis and a resolving power drawn at random, and is written in Tofwerk's layout,
without its states. The files under TOFSTREAM_SAMPLES and TOFSTREAM_CASES are taken too. Each file is tried as it is,
with no stored calibration, with one that is 12,000 bins off, and with the wrong polarity. A run is right if the
profile is, over half of the spectra calibrate, and their axis lies within a third of a width of the true one at the
calibrants. For a file whose truth we lack, the stored axis stands in for it, within 1000 ppm.

python benchmarks/first_contact/unknown_files.py [SEEDS [FIRST_SEED]]
"""

import io
import os
import shutil
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from itertools import islice
from pathlib import Path

import h5py
import numpy as np
from rich.console import Console
from rig import archived, write_tofwerk

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.mass_axis import Calibration, bins_from_hint
from tofstream.campaign.batch import Options, process_files
from tofstream.campaign.recognise import station_text_for_files
from tofstream.simulator.aerosol import acsm
from tofstream.simulator.ams import ams
from tofstream.simulator.catalogue import INSTRUMENTS
from tofstream.simulator.instrument import Instrument, Moment
from tofstream.sources.files.recordings import open_recording
from tofstream.station.station import load_station

START = 1_700_006_400
FAULTS = ("as it is", "no calibration", "12,000 bins off", "wrong polarity")
SAMPLES = dict.fromkeys(("V3_15s", "Control1", "Specie-a1", "ind1-1"), "ptr") | {"tofwerk_au_50nm": "generic"}
CASES = {"iodide": "iodide", "bent-axis": "iodide", "nitrate": "nitrate", "unlisted-third": "ptr"}
CASES |= dict.fromkeys(("threshold", "todays-co2"), "ams")
CASES |= dict.fromkeys(("false-msa", "low-resolution", "nitrogen-at-30", "valve-late", "valve-slipping"), "acsm")


def steady(rates, polarity="+"):
    moment = Moment(np.array(list(rates.values())))
    return Instrument(
        list(rates), lambda _: moment, 40_000, (2600.0, -900.0, 0.5), lambda mz: 3000 * mz / (mz + 7), polarity=polarity
    )


def unknown_peaks(random, count):
    """Near whole masses, but with no formula in mind."""
    nominal = random.choice(np.arange(40, 220), count, replace=False)
    mz = nominal * (1 + random.uniform(-3e-4, 9e-4, count))
    return {f"unknown {one:.4f}": 10 ** random.uniform(1.5, 3.8) for one in mz}


def water_clusters(random):
    clusters = {ion: 10 ** random.uniform(4, 5.3) for ion in ("H3O+", "H5O2+", "H7O3+", "H9O4+")}
    return steady(unknown_peaks(random, 40) | clusters)


def strangers(random):
    """No source that we know: any lock is a false one."""
    return steady(unknown_peaks(random, 120))


# With the right profile, and the spectra to record.
SIMULATED = {
    "acsm": (lambda _: acsm(), "acsm", 130),
    "ams": (lambda _: ams(), "ams", 40),
    "compact ams": (lambda _: ams(high_resolution=False), "ams", 40),
    **{name: (lambda _, name=name: INSTRUMENTS[name](), name, 12) for name in ("ptr", "iodide", "nitrate")},
    "water clusters": (water_clusters, "generic", 12),
    "strangers": (strangers, None, 6),
}


def simulated_file(path, name, seed):
    """Returns the true axis, and the resolving power."""
    make, _, count = SIMULATED[name]
    random = np.random.default_rng(seed)
    instrument = make(random)
    p1, p2, p3 = instrument.calibration
    stretch, sharper, power = random.uniform(0.85, 1.0), random.uniform(0.8, 1.25), instrument.resolving_power
    law = (p1 * stretch, p2 * random.uniform(0.3, 1.5), p3)
    instrument = replace(instrument, calibration=law, resolving_power=lambda mz: sharper * power(mz))
    run = instrument.run(seed, START + int(random.integers(40)))
    # The vendor keeps PToF in files of their own, so a flat spectrum stands in for each.
    spectra = [replace(one, samples=np.atleast_2d(one.samples).sum(axis=0)) for one, _ in islice(run, count)]
    write_tofwerk(path, spectra, p=(law[0] * 1.0001, law[1]))
    with h5py.File(path, "r+") as file:
        file.attrs["IonMode"] = np.bytes_("positive" if instrument.polarity == "+" else "negative")
    return Calibration(*law), instrument.resolving_power


def spoil(path, fault, keeps_axis=False):
    with h5py.File(path, "r+") as file:
        group = file["FullSpectra"]
        if fault == "wrong polarity":
            is_negative = b"neg" in np.ravel(file.attrs.get("IonMode", b""))[0]
            file.attrs["IonMode"] = np.bytes_("positive" if is_negative else "negative")
        elif fault == "no calibration":
            for name in [name for name in group.attrs if name.startswith("MassCalib")]:
                del group.attrs[name]
            for name in set(group) & {"MassCalibration", *["MassAxis"] * (not keeps_axis)}:
                del group[name]
        elif fault == "12,000 bins off":
            if "MassCalibration p2" in group.attrs:
                group.attrs["MassCalibration p2"] = group.attrs["MassCalibration p2"] + 12_000
            if "MassCalibration" in group:
                table = group["MassCalibration"][...]
                table[..., 1] += 12_000
                group["MassCalibration"][...] = table


def first_contact(path, folder):
    """The station from `init --from`, what that said, and the summary of `process`. The station is None if refused."""
    said = []
    try:
        (folder / "station.toml").write_text(station_text_for_files([path], None, None, said.append))
    except UserError as error:
        return None, [*said, str(error)], None
    station = load_station(folder / "station.toml")
    return station, said, process_files([path], station, Options(jobs=1), Console(file=io.StringIO()))


def verdict(path, folder, profile, true_bins, tolerance):
    """`true_bins` and the relative `tolerance` are functions of m/z."""
    station, said, summary = first_contact(path, folder)
    if station is None:
        return "right" if profile is None else "refused"
    doubted = "doubted" if any(line.startswith("Doubt") for line in said) else "clear"
    if station.settings.instrument.profile != profile:
        return f"WRONG PROFILE {station.settings.instrument.profile}, {doubted}"
    if summary.errors or 2 * summary.calibrated_spectra < summary.spectra:
        return "not calibrated"
    mz = archived(station.archive_directory, "calibrant_mz")
    laws = archived(station.archive_directory, "calibration")
    for law in laws[np.isfinite(laws[:, 0])]:
        if np.median(np.abs(Calibration(*law).mz(true_bins(mz)) / mz - 1) / tolerance(mz)) > 1:
            return f"WRONG AXIS, {doubted}"
    return "right" if doubted == "clear" else "right, doubted"


def first_recorded_bin(path):
    """None unless the file is cropped."""
    with open_recording(path) as file:
        stretches = next(iter(file)).recorded
    return stretches[0][0] if stretches else None


def with_each_fault(source, profile, true_bins, tolerance, faults=FAULTS):
    first_bin = first_recorded_bin(source)
    for fault in faults:
        with tempfile.TemporaryDirectory() as name:
            path = Path(shutil.copyfile(source, Path(name, "raw.h5")))
            spoil(path, fault, keeps_axis=first_bin is not None)
            # A cropped file's bins are numbered by its stored calibration, and its gaps show only in its mass axis.
            shift = 0 if first_bin is None else first_recorded_bin(path) - first_bin
            yield fault, verdict(path, Path(name), profile, lambda mz, by=shift: true_bins(mz) + by, tolerance)


def simulated(name, seed, faults=FAULTS):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "made.h5")
        law, power = simulated_file(path, name, seed)
        yield from with_each_fault(path, SIMULATED[name][1], law.bin, lambda mz: 1 / (3 * power(mz)), faults)


def recorded(path, profile, faults=FAULTS):
    with open_recording(path) as file:
        hint = next(iter(file)).hint
    return with_each_fault(path, profile, lambda mz: bins_from_hint(hint, mz), lambda mz: 1e-3, faults)


def report(name, outcomes):
    began = time.process_time()
    counts = Counter(outcome if outcome.startswith("right") else f"{outcome} ({fault})" for fault, outcome in outcomes)
    seconds = (time.process_time() - began) / counts.total()
    print(
        f"{name:18} {seconds:4.1f} s a run  ", "; ".join(f"{n} {outcome}" for outcome, n in counts.items()), flush=True
    )


def main(seeds=5, first_seed=0):
    for name in SIMULATED:
        report(name, (one for seed in range(first_seed, first_seed + seeds) for one in simulated(name, seed)))
    for variable, profiles, form in (("TOFSTREAM_SAMPLES", SAMPLES, "{}.h5"), ("TOFSTREAM_CASES", CASES, "{}/raw.h5")):
        if variable not in os.environ:
            print(f"{variable} is not set, so its files are left out")
            continue
        for name, profile in profiles.items():
            report(name, recorded(Path(os.environ[variable], form.format(name)), profile))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
