"""Real processes under faults: the daemon is killed at random, the broker stopped, and the publisher restarted.

python benchmarks/faults.py [KILLS]
"""

import csv
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import xarray
from rig import TOFSTREAM, Daemon, Mosquitto, Processes, archived, wait_for

from tofstream.analysis.vocabulary.records import Flag

START, INTERVAL = 1_700_006_400 - 400, 40  # across a midnight


def rows_if_sound(path):
    """Plain readers open the file, and every row in it is whole."""
    with h5py.File(path, "r") as file:
        assert (file["time"][...] > 0).all() and (file["duration"][...] > 0).all() and all(file["run"][...])
        assert np.isfinite(file["species/time"][...]).all()
        assert np.isfinite(file["ion_rate"][...][file["model_version"][...] > 0]).any(axis=1).all()
    with xarray.open_datatree(path) as tree:
        return tree.load()["time"].size


def run_with_faults(processes, kills, seed=0):
    folder, chance = processes.folder, random.Random(seed)
    broker = Mosquitto(processes, f"allow_anonymous true\npersistence true\npersistence_location {folder}/")
    messages = broker.listen("witness", "tofstream/+/species")
    settings = f'mqtt.url = "{broker.url}"\nspecies.interval = {INTERVAL}\narchive.sync = 0.2'
    daemon, published, balances = Daemon(processes, "acsm", settings, backfill=True), [], []

    def start_publisher(start):
        places = "--bind", daemon.endpoint, "--backfill", daemon.backfill, "--truth", folder / "truth.csv"
        return processes.start(TOFSTREAM, "simulate", "--profile", "acsm", *places, "--speed", 20, "--start", start)

    def stop_publisher():
        wait_for(lambda: daemon.health()["processed"] and not daemon.health()["backlog"])
        publisher.terminate()
        assert publisher.wait(120) == 0
        with (folder / "truth.csv").open() as truth:
            published.extend(float(row["time"]) for row in csv.DictReader(truth))

    def is_compressing():
        return any(path.name.endswith(".compressing") for path in daemon.archive.iterdir())

    during_compression = 0
    publisher = start_publisher(START)
    daemon.wait_until_processed(1)
    for kill in range(kills):
        if kill == kills // 4:
            broker.process.terminate()
            broker.process.wait()
        elif kill == kills // 2:
            stop_publisher()
            publisher = start_publisher((published[-1] // INTERVAL + 2) * INTERVAL)
        elif kill == 3 * kills // 4:
            broker.start()
        pause_seconds = chance.uniform(0, 2) ** 2 / 2
        if kill % 5 == 3:
            # Each start compresses the file of the run before it.
            deadline = time.monotonic() + 3
            while not is_compressing() and time.monotonic() < deadline:
                time.sleep(0.01)
        else:
            time.sleep(pause_seconds)
        balances.append(daemon.health())
        daemon.kill()
        during_compression += is_compressing()
        for path in sorted(daemon.archive.glob("*.h5"))[-1:]:
            rows_if_sound(path)
        daemon.start()
    stop_publisher()
    wait_for(lambda: daemon.health()["last_spectrum_time"] == published[-1])
    wait_for(lambda: daemon.health()["sinks"]["mqtt"] == {"up": True, "dropped": 0, "queued": 0})
    balances.append(daemon.health())
    assert daemon.stop() == 0

    times, starts = archived(daemon.archive, "time"), archived(daemon.archive, "species/time")
    wait_for(lambda: messages["species"] and messages["species"][-1]["time"] == starts.max())
    broker.close()
    delivered = [message["time"] for message in messages["species"]]
    expected = sorted({time // INTERVAL * INTERVAL for time in published})
    return {
        "published": len(published),
        "not archived exactly once": sum((Counter(published) - Counter(times)).values()) + len(times) - len(set(times)),
        "archived": len(times),
        "kills during compression": during_compression,
        "intervals": len(expected),
        "intervals archived once, in order": starts.tolist() == expected,
        "intervals at the broker, in order": list(dict.fromkeys(delivered)) == expected,
        "repeated deliveries": len(delivered) - len(set(delivered)),
        "part intervals": np.count_nonzero(archived(daemon.archive, "species/flags") & int(Flag.PARTIAL_INTERVAL)),
        "spectra without calibration": np.count_nonzero(archived(daemon.archive, "flags") & int(Flag.NO_CALIBRATION)),
        "counted as lost": sum(sum(health["lost"].values()) for health in balances),
        # One may be under analysis when the counters are read.
        "counters add up": all(
            0 <= health["received"] - health["processed"] <= health["backlog"] + 1 for health in balances
        )
        and balances[-1]["received"] == balances[-1]["processed"],
    }


def main(kills=20):
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder), quiet=True) as processes:
        print(f"{kills} kills, a stopped broker and a restarted publisher")
        for name, value in run_with_faults(processes, kills).items():
            print(f"  {name:36} {value}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
