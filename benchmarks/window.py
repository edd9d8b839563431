"""The window on a daemon that takes 600,000 bins at 10 Hz, with a day of history: redraws and memory.

xvfb-run -s "-screen 0 1920x1080x24" python benchmarks/window.py [SECONDS]
"""

import os
import sys
import tempfile
import threading
import time
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import psutil
from PySide6.QtWidgets import QApplication
from rig import Daemon, Processes, station_lines
from speed import baseline_seconds
from workloads import analyse, analysis_for, holzinger, there_and_back

from tofstream.analysis.vocabulary.records import Flag
from tofstream.monitor.app import View, open_window
from tofstream.monitor.client import FeedClient
from tofstream.sources.stream.publisher import Publisher
from tofstream.station.station import make_station

MIDNIGHT = 1_700_006_400


def write_yesterday(folder, sections, made):
    """One interval and one row for each minute, with 5 % of noise on them."""
    run, random = analyse(analysis_for(**sections), made), np.random.default_rng(0)
    station = make_station(sections | {"instrument": {"name": "test"}}, "generic", folder=folder)
    writer, interval = station.archive_writer(run.layout), run.intervals[0]
    for minute in range(1440):
        start, noise = MIDNIGHT - 86400 + 60.0 * minute, random.normal(1, 0.05, interval.value.size)
        changes = {
            "value": interval.value * noise,
            "ion_rate": interval.ion_rate * noise,
            "detection_limit": 3 * interval.sigma,
        }
        writer.write(
            [
                replace(run.rows[-1], time=start, seq=minute),
                replace(
                    interval, time=start, seq=minute, duration=60.0, flags=Flag(0 if minute % 200 > 9 else 2), **changes
                ),
            ]
        )
    writer.close()


def main(seconds=300):
    if not os.environ.get("DISPLAY"):
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    instrument, sections = holzinger()
    made = [spectrum for spectrum, _ in islice(replace(instrument, duration=0.1).run(0, MIDNIGHT), 100)]
    app, usual, busy, whole, memory = QApplication([]), [], [], [], []
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder), quiet=True) as processes:
        write_yesterday(Path(folder), sections, made)
        daemon = Daemon(processes, "generic", station_lines(sections))
        with Publisher(daemon.endpoint) as publisher:
            publisher.wait_for_subscriber()
            (thread := threading.Thread(target=publisher.publish, args=(there_and_back(made), 1.0))).start()
            daemon.wait_until_processed(20)
            window = open_window(FeedClient(daemon.feed), View((1920, 1080)), None)
            window.timer.stop()
            window.table.ticked = sections["ions"]["list"][:3]
            began = time.monotonic()
            while (elapsed := time.monotonic() - began) < seconds:
                before, start, start_cpu = window.shown, time.perf_counter(), time.thread_time()
                window.tick()
                app.processEvents()
                if window.shown is not before and elapsed > 3:
                    usual.append(time.perf_counter() - start)
                    busy.append(time.thread_time() - start_cpu)
                    memory.append(psutil.Process().memory_info().rss / 1e6)
                    if len(usual) % 10 == 0:
                        start = time.perf_counter()
                        window.reset.click()
                        window.redraw()
                        app.processEvents()
                        whole.append(time.perf_counter() - start)
                time.sleep(0.04)
            intervals, lost = window.shown.intervals["time"].size, sum(daemon.health()["lost"].values())
            if picture := os.environ.get("SCREENSHOT"):
                window.save_png(Path(picture))
            window.close()
            publisher.stop.set()
            thread.join()
    print(f"baseline fit                   {1e3 * baseline_seconds(instrument, made[0]):5.1f} ms")
    print(f"{intervals} intervals shown, {len(usual) / (seconds - 3):.1f} redraws a second, {lost} spectra lost")
    timed = {"answer taken, drawn, painted": usual, "  of that, CPU time": busy, "every panel drawn, painted": whole}
    for name, times in timed.items():
        print(f"{name:30} {1e3 * np.median(times):5.1f} ms; 95 % within {1e3 * np.quantile(times, 0.95):.1f} ms")
    print("CPU time by tenths of the run, ms:", *(f"{1e3 * np.median(part):.0f}" for part in np.array_split(busy, 10)))
    print(
        "growth by tenths of the run, MB:",
        *(f"{np.median(part) - memory[0]:.0f}" for part in np.array_split(memory, 10)),
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
