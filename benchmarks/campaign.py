"""`process` on a day of ACSM files: in one piece, on every core, and on Dask with one worker, two, and one killed.

python benchmarks/campaign.py
"""

import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np
from rig import TOFSTREAM, Cluster, Processes, archived, wait_for, write_tofwerk
from workloads import repeated

from tofstream.simulator.aerosol import acsm

START = 1_700_006_400
STATION = """
instrument.profile = "acsm"
aerosol.ionisation_efficiency = 200
state = {pattern = [["sample", 20], ["background", 20]], transition = 2}
"""


def write_campaign(folder, spectra, files, spectra_in_a_file, more=""):
    (folder / "station.toml").write_text(STATION + more)
    for number in range(files):
        (day := folder / "raw" / f"day {number // 4}").mkdir(parents=True, exist_ok=True)
        write_tofwerk(day / f"{number}.h5", list(islice(spectra, spectra_in_a_file)))


def start_process(processes, out, *options):
    return processes.start(TOFSTREAM, "process", "raw", "--config", "station.toml", "--out", out, *options)


def differences_in_sigmas(parted, serial):
    """The largest of the five species' intervals by either route and as published, and the rms of the calibrations."""
    for name in ("time", "species/time", "species/flags", "species/sample_duration"):
        np.testing.assert_array_equal(archived(parted, name), archived(serial, name))

    def both(name):
        return [archived(run, f"species/{name}")[:, :5] for run in (parted, serial)]

    by_route = [np.subtract(*both(f"{route}_value")) / both(f"{route}_sigma")[1] for route in ("table", "fitted")]
    # The two runs may publish different routes, which are two estimates with an error each.
    published = np.subtract(*both("value")) / np.hypot(*both("sigma"))
    ours, theirs = (p1 * 32**p3 + p2 for p1, p2, p3 in (archived(one, "calibration").T for one in (parted, serial)))
    ppm = 2e6 * (ours - theirs) / (theirs - archived(serial, "calibration")[:, 1])
    calibration = np.sqrt(np.mean((ppm / archived(serial, "calibration_sigma")) ** 2))
    return np.abs(by_route).max(), np.abs(published).max(), calibration


def main():
    with tempfile.TemporaryDirectory() as scratch, Processes(folder := Path(scratch), quiet=True) as processes:
        write_campaign(folder, repeated([spectrum for spectrum, _ in islice(acsm().run(0, START), 3000)]), 24, 3600)

        def seconds_for(out, *options):
            began = time.monotonic()
            assert start_process(processes, out, *options).wait() == 0
            return time.monotonic() - began

        print(f"in one piece        {seconds_for('serial', '--part', 1e9):6.1f} s")
        print(f"on every core       {seconds_for('cores'):6.1f} s, in {len(list(folder.glob('cores/*.h5')))} parts")
        cluster = Cluster(processes)
        cluster.add_workers(1)
        print(f"one Dask worker     {(one := seconds_for('one', '--scheduler', cluster.address)):6.1f} s")
        cluster.add_workers(1)
        two = seconds_for("two", "--scheduler", cluster.address)
        print(f"two Dask workers    {two:6.1f} s, {one / two:.2f} times as fast")
        running = start_process(processes, "killed", "--scheduler", cluster.address)
        wait_for(lambda: len(list(folder.glob("killed/*.h5"))) > 4)
        time.sleep(2)
        cluster.workers[0].kill()
        assert running.wait() == 0
        same = np.array_equal(*(archived(folder / out, "ion_rate") for out in ("killed", "cores")), equal_nan=True)
        print(f"one of them killed  the same rows: {same}")
        by_route, published, calibration = differences_in_sigmas(folder / "cores", folder / "serial")
        print(f"parts against one piece: each route within {by_route:.2f} sigma, calibration {calibration:.2f} rms")
        print(f"published species within {published:.2f} of their two errors combined")


if __name__ == "__main__":
    main()
