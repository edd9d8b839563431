"""A year of an ACSM, exported at level 2 and reported on, through the installed command.

python benchmarks/delivery/year.py

One simulated interval is repeated through a day, with a daily cycle and noise, and that day's file is re-timed 365
times. It has a time and two traces for every second. The other datasets of single spectra stay empty, since no
delivery reads them, and the days share one copy of their traces. The files are therefore read from the system's cache.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from itertools import islice
from pathlib import Path

import h5py
import numpy as np
from rig import TOFSTREAM
from workloads import analyse

from tofstream.analysis.analyser import make_analyser
from tofstream.simulator.aerosol import acsm
from tofstream.sinks.archive.logbook import Note, add_note
from tofstream.station.station import make_station

START = 1_672_531_200  # 2023-01-01
DAY = 86400
EBAS_CODES = """\
station_code = "CH0001G"
platform_code = "CH0001S"
laboratory_code = "CH02L"
instrument_name = "ACSM_1"
instrument_manufacturer = "Aerodyne"
instrument_model = "ToF-ACSM"
method_ref = "CH02L_ACSM"
matrix = "pm1_non_refractory"
"""
STATION = f"""
instrument.profile = "acsm"
[ebas]
originators = [{{last_name = "Last", first_name = "First", email = "first@example.org"}}]
submitters = [{{last_name = "Last", first_name = "First", email = "first@example.org"}}]
organisation = {{name = "Institute"}}
projects = ["ACTRIS"]
{EBAS_CODES}"""
CONDITIONS = {"numbers": "pressure = 950\ntemperature = 295\n", "traces": 'pressure = "p"\ntemperature = "T"\n'}
# A process starts with the peak memory of its parent, so a small one stands in between.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss)
"""


def write_day(folder):
    sections = {"aerosol": {"ionisation_efficiency": 200}, "quality": {"airbeam": [5e4, 5e5]}}
    station = make_station(sections | {"archive": {"directory": str(folder)}}, "acsm")
    spectra = (spectrum for spectrum, _ in islice(replace(acsm(), duration=10.0).run(0, START), 125))
    run = analyse(make_analyser(station.method), spectra)
    writer = station.archive_writer(run.layout)
    writer.write([run.rows[0], *(replace(run.intervals[1], time=START + 600 * k) for k in range(144))])
    writer.close()
    [path] = writer.paths
    with h5py.File(path, "r+") as file, h5py.File(folder / "traces.hdf", "w") as traces:
        for name, values in (("time", START + np.arange(DAY)), ("duration", 1.0)):
            file[name].resize((DAY,))
            file[name][:] = values
        file["aux"].resize((2,))
        file["aux"][:] = ["p", "T"]
        readings = np.tile([950.0, 295.0], (DAY, 1))
        traces.create_dataset("aux_value", data=readings, maxshape=(None, None), chunks=file["aux_value"].chunks)
        del file["aux_value"]
        file["aux_value"] = h5py.ExternalLink(str(folder / "traces.hdf"), "aux_value")
    return path


def write_year(folder, days=365):
    day = write_day(folder / "day")
    (archive := folder / "data").mkdir()
    random = np.random.default_rng(0)
    cycle = 1 + 0.3 * np.sin(np.arange(144) / 144 * 2 * np.pi)
    for number in range(days):
        with h5py.File(shutil.copy(day, archive / f"acsm_{number:03}.h5"), "r+") as file:
            for name in ("time", "species/time", "species/interval"):
                file[name][:] += number * DAY
            is_mass = file["species/unit"].asstr()[...] == "µg/m³"
            factor = np.where(is_mass, cycle[:, None] * random.lognormal(0, 0.4), 1.0)
            factor *= random.normal(1, 0.05, factor.shape)
            for name in ("value", "sigma", "systematic_sigma"):
                file[f"species/{name}"][:] *= factor
    add_note(archive, Note("Pump changed", START + 20.4 * DAY, START + 22.6 * DAY, invalid=True))
    return archive


def measure(label, *arguments):
    command = [sys.executable, "-c", LAUNCHER, TOFSTREAM, *map(str, arguments)]
    started = time.monotonic()
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    seconds = time.monotonic() - started
    cpu_seconds, kibibytes = map(float, done.stdout.split()[-2:])
    print(f"{label:22} {seconds:5.1f} s, {cpu_seconds:5.1f} s of CPU, {kibibytes * 1024 / 1e6:4.0f} MB", flush=True)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = write_year(folder)
        station = folder / "station.toml"
        for label, conditions in CONDITIONS.items():
            station.write_text(STATION + conditions)
            measure(
                f"level 2, from {label}", "export", archive, "--config", station, "--ebas", folder / label, "--level", 2
            )
            [written] = (folder / label).iterdir()
            lines = written.read_text().splitlines()
            assert len(lines) - int(lines[0].split()[0]) == 365 * 24
        measure("report", "report", archive, "--config", station, "--out", folder / "report.html")


if __name__ == "__main__":
    main()
