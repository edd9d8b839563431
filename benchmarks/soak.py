"""A million ACSM spectra through the installed daemon with all three sinks, as fast as it takes them.

python benchmarks/soak.py [SPECTRA]
"""

import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np
import psutil
from rig import Daemon, Mosquitto, Processes, archived
from workloads import repeated

from tofstream.simulator.aerosol import acsm
from tofstream.sources.stream.publisher import Publisher


def main(count=1_000_000):
    # One turn of the air conditioner, and a whole number of the valve's.
    spectra = repeated([spectrum for spectrum, _ in islice(acsm().run(0, 1_700_006_400), 3000)])
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder), quiet=True) as processes:
        broker = Mosquitto(processes)
        daemon = Daemon(processes, "acsm", f'mqtt.url = "{broker.url}"\nsource.queue_megabytes = 20', backfill=True)
        process, began = psutil.Process(daemon.process.pid), time.monotonic()
        print("  spectra  memory/MB  handles  threads")
        with Publisher(daemon.endpoint, backfill=daemon.backfill, buffer_megabytes=200) as publisher:
            publisher.wait_for_subscriber()
            for _ in range(10):
                readings = []
                for _ in range(20):
                    publisher.publish(islice(spectra, count // 200), speed=0)
                    daemon.get("/metrics")
                    readings.append((process.memory_info().rss / 1e6, process.num_fds(), process.num_threads()))
                memory, handles, threads = np.median(readings, axis=0)
                print(f"{daemon.health()['processed']:9} {memory:10.1f} {handles:8.0f} {threads:8.0f}", flush=True)
            publisher.wait_until_archived()
        health, seconds = daemon.health(), time.monotonic() - began
        assert daemon.stop() == 0
        assert np.array_equal(archived(daemon.archive, "seq"), np.arange(count))
        lost = sum(health["lost"].values()) + sum(sink["dropped"] for sink in health["sinks"].values())
        files, alerts = len(list(daemon.archive.glob("*.h5"))), archived(daemon.archive, "alerts/name")
        print(f"each archived once, in {files} files and {seconds:.0f} s; {lost} lost; alerts: {sorted(set(alerts))}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
