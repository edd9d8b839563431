"""Long archives at little cost: a few simulated minutes are repeated to fill a day, and the day to fill a year.

The values repeat, so these serve for sizes and speeds, and not for statistics.
"""

import math
import os
import shutil
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice

import h5py
import numpy as np
from workloads import analyse

from tofstream.analysis.analyser import make_analyser
from tofstream.simulator.catalogue import INSTRUMENTS
from tofstream.sinks.archive.compressed_copy import write_copy
from tofstream.station.station import make_station

START = 1_704_067_200  # 2024-01-01 00:00 UTC
DAY_SECONDS = 86400
TIMES = (
    *("time", "species/time", "species/interval", "model/start", "peaks/found", "alerts/changed"),
    *("interval_guests/interval_start", "model_guests/model_start"),
)


def write_day(folder, profile="acsm", spectrum_seconds=1.0, simulated_spectra=130):
    """One file, from START, with the station's usual intervals and models."""
    station = make_station({"archive": {"directory": str(folder)}}, profile)
    spectra = (spectrum for spectrum, _ in islice(INSTRUMENTS[profile]().run(0, START), simulated_spectra))
    run = analyse(make_analyser(station.method), spectra)
    writer = station.archive_writer(run.layout)
    seconds = station.settings.species.interval
    for number, start in enumerate(np.arange(START, START + DAY_SECONDS, seconds).tolist()):
        model = replace(run.models[-1], time=start, version=number + 1)
        seqs = range(*(math.ceil((end - START) / spectrum_seconds) for end in (start, start + seconds)))
        rows = [
            replace(
                run.rows[seq % len(run.rows)],
                seq=seq,
                time=START + seq * spectrum_seconds,
                duration=spectrum_seconds,
                model_version=model.version,
            )
            for seq in seqs
        ]
        writer.write([model, *rows, replace(run.intervals[0], time=start, duration=seconds, flags=0)])
    writer.close()
    [path] = writer.paths
    return path


def hollow(path):
    """Empties the tables of each spectrum and each model, which keep their shapes, so that a year fits on any disk."""
    with h5py.File(path, "r+") as file:
        for dataset in [*file.values(), *file["model"].values(), *file["guests"].values()]:
            if isinstance(dataset, h5py.Dataset) and dataset.ndim > 1:
                rows = len(dataset)
                dataset.resize(0, axis=0)
                dataset.resize(rows, axis=0)


def repeat_day(day, folder, days):
    """Copies of a day's file, each a day later than the last, with the modification times that they would have."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for number in range(days):
        start = START + number * DAY_SECONDS
        path = folder / f"{day.name.rpartition('_')[0]}_{datetime.fromtimestamp(start, UTC):%Y%m%dT%H%M%SZ}.h5"
        shutil.copyfile(day, path)
        with h5py.File(path, "r+") as file:
            for name in TIMES:
                file[name][...] = file[name][...] + number * DAY_SECONDS
        os.utime(path, (start + DAY_SECONDS,) * 2)
        paths.append(path)
    return paths


def write_year(folder, profile="acsm", days=365, spectrum_seconds=1.0):
    """Compressed files with every time and the whole of `species/`, but hollow. Returns their paths."""
    scratch = folder / ".day"
    day = write_day(scratch, profile, spectrum_seconds)
    hollow(day)
    compressed = scratch / "compressed" / day.name
    compressed.parent.mkdir()
    write_copy(day, compressed)
    paths = repeat_day(compressed, folder, days)
    shutil.rmtree(scratch)
    return paths
