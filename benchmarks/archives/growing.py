"""A process commits a spectrum at a steady pace, while each reader opens the file 50 times and reads its ion rates.

A reading counts as failed if it raises an error or has a wrong value.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

from tofstream.analysis.analyser import make_analyser
from tofstream.simulator.aerosol import acsm
from tofstream.station.station import make_station

START = 1_700_006_400
READINGS = 50


def _append(folder, pause_seconds):
    station = make_station({"archive": {"directory": folder}}, "acsm")
    analysis = make_analyser(station.method)
    writer = station.archive_writer(analysis.layout, durable=True)
    row = next(one for one in analysis.analyse(next(acsm().run(0, START))[0]) if hasattr(one, "unit_mass_rate"))
    for seq in count():
        ions = replace(row.ions, rate=np.full_like(row.ions.rate, seq))
        writer.write([replace(row, seq=seq, time=START + seq, ions=ions, run=f"run {seq}")])
        time.sleep(pause_seconds)


@contextmanager
def append_for_ever(folder, pause_seconds):
    """Every ion's rate is the number of its row."""
    with subprocess.Popen([sys.executable, __file__, folder, str(pause_seconds)]) as writer:
        try:
            yield
        finally:
            writer.kill()


def _mistakes(tree):
    rows = np.arange(tree.sizes["time"])
    return (tree["ion_rate"].values != rows[:, None]).sum() + (tree["run"].values != [f"run {k}" for k in rows]).sum()


def mistakes_of_open_archive(path):
    from tofstream.reports.tree.opening import open_archive  # the writer needs no xarray

    return _mistakes(open_archive(path))


def _mistakes_of_xarray(path, engine):
    import xarray

    with xarray.open_datatree(path, engine=engine) as tree:
        return _mistakes(tree)


def _fails(read, path):
    try:
        return bool(read(path))
    except Exception:
        return True


def main():
    readers = {f"xarray with {name}": partial(_mistakes_of_xarray, engine=name) for name in ("netcdf4", "h5netcdf")}
    readers["open_archive"] = mistakes_of_open_archive
    for pause_seconds in (1.0, 0.05):
        with tempfile.TemporaryDirectory() as folder, append_for_ever(folder, pause_seconds):
            while not (paths := list(Path(folder).glob("*.h5"))):
                time.sleep(0.1)
            for name, read in readers.items():
                failures = sum(_fails(read, paths[0]) for _ in range(READINGS))
                print(f"a commit every {pause_seconds:g} s: {name} failed {failures} of {READINGS} times", flush=True)


if __name__ == "__main__":
    _append(sys.argv[1], float(sys.argv[2])) if sys.argv[1:] else main()
