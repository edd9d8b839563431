"""The installed daemon with all three sinks: its CPU time, memory, latency and start-up, on the main workload.

A shared machine changes its pace from second to second, so the baseline is timed after each of many short stretches,
and the means are compared. Each spectrum lasts 1 s, so at any rate one in 60 ends an interval. Each has new noise,
since noise that comes again adds up to peaks, which the daemon would look into. Only the unbroken minute repeats its
spectra. `analysis_seconds` leaves out the learning, which the daemon does after it has handed a result on.

python benchmarks/load.py [SHARE]    # 0.1 for a tenth of the spectra
"""

import json
import math
import sys
import tempfile
import time
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import paho.mqtt.client as paho
import psutil
from rig import Daemon, Mosquitto, Processes, archived, station_lines, wait_for
from speed import baseline_for, seconds_for, with_new_noise
from workloads import holzinger, there_and_back

from tofstream.sources.stream.publisher import Publisher

SCRAPE_SECONDS = 15
START = 1.7e9


class Measured(NamedTuple):
    """The seconds are for one spectrum."""

    sent_at: dict
    hertz: float
    cpu_seconds: float
    analysis_seconds: float
    baseline_seconds: float


class Stand:
    def __init__(self, instrument, publisher, daemon):
        self._spectra, self._publisher, self._daemon = with_new_noise(instrument), publisher, daemon
        self._baseline = baseline_for(instrument, instrument.ions)
        self._process = psutil.Process(daemon.process.pid)
        self.published = 0

    def _done(self):
        health = self._daemon.health()
        return health["processed"] + sum(health["lost"].values())

    def make(self, count):
        """Ahead of time, since the noise takes longer than the analysis."""
        return list(islice(self._spectra, count))

    def publish(self, hertz, spectra):
        """Returns when each was sent."""
        sent_at, began = {}, time.monotonic()
        for k, spectrum in enumerate(spectra):
            time.sleep(max(began + k / hertz - time.monotonic(), 0))
            sent_at[self.published] = time.monotonic()
            self._publisher.send(replace(spectrum, seq=self.published, time=START + self.published))
            self.published += 1
            if hertz == math.inf and k % 40 == 0:
                wait_for(lambda: self._done() >= self.published - 20)
            if self.published % (SCRAPE_SECONDS * min(hertz, 400)) == 0:
                self._daemon.get("/metrics")
        time.sleep(0.15)
        wait_for(lambda: self._done() >= self.published)
        return sent_at

    def _analysed(self):
        metrics = self._daemon.metrics()
        return np.array([metrics["analysis_seconds_sum",], metrics["analysis_seconds_count",]])

    def measure(self, hertz, count, stretches):
        """The daemon's CPU time includes what it does while spectra are made and the baseline is timed."""
        sent_at, seconds, baselines = {}, 0.0, []
        analysed_before, cpu_before = self._analysed(), sum(self._process.cpu_times()[:2])
        for _ in range(stretches):
            spectra = self.make(count)
            began = time.monotonic()
            sent_at |= self.publish(hertz, spectra)
            seconds += time.monotonic() - began
            baselines += [seconds_for(self._baseline, spectra[0].samples) for _ in range(4)][1:]
        cpu_seconds = sum(self._process.cpu_times()[:2]) - cpu_before
        analysis_seconds, analysed = self._analysed() - analysed_before
        reached = hertz if hertz < math.inf else len(sent_at) / seconds
        return Measured(sent_at, reached, cpu_seconds / len(sent_at), analysis_seconds / analysed, np.mean(baselines))


def report(name, words):
    print(f"{name:30}{words}", flush=True)


def report_cpu(measured):
    ours, theirs = measured.cpu_seconds, measured.baseline_seconds
    ratio = f"1/{theirs / ours:.1f} of the baseline's {1e3 * theirs:.1f} ms"
    report(f"CPU for a spectrum at {measured.hertz:3.0f} Hz", f"{1e3 * ours:6.2f} ms, {ratio}")


def measure_at_50_hz(stand, share):
    at_50 = stand.measure(50, 200, math.ceil(15 * share))
    report_cpu(at_50)
    times = at_50.baseline_seconds / at_50.analysis_seconds
    report(
        "analysis_seconds at 50 Hz", f"{1e3 * at_50.analysis_seconds:6.2f} ms, {times:.1f} times the baseline's pace"
    )


def measure_faster_rates(stand, daemon, share):
    report_cpu(stand.measure(100, 300, math.ceil(15 * share)))
    unbroken_minute = islice(there_and_back(stand.make(300)), round(6000 * share))
    stand.publish(100, unbroken_minute)
    peak = Path(f"/proc/{daemon.process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]
    report("most memory up to 100 Hz", f"{int(peak) * 1024 / 1e6:6.0f} MB")
    report_cpu(stand.measure(math.inf, 600, math.ceil(8 * share)))


def measure_latency(stand, broker, share):
    arrived, subscribed = [], []
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_message = lambda _, __, got: arrived.append((time.monotonic(), got.payload))
    client.on_subscribe = lambda *_: subscribed.append(True)
    broker.connect(client).subscribe("tofstream/+/ions")
    wait_for(lambda: subscribed)
    slow = stand.measure(10, 60, math.ceil(15 * share))
    report_cpu(slow)
    client.disconnect()
    arrived_at = {json.loads(payload)["seq"]: at for at, payload in arrived}
    latency = 1e3 * np.array([arrived_at.get(seq, np.inf) - at for seq, at in slow.sent_at.items()])
    median, most = np.quantile(latency, [0.5, 0.99], method="inverted_cdf")
    report("to the broker at 10 Hz", f"{median:6.1f} ms; 99 % within {most:.1f} ms")


def main(share=1.0):
    instrument, sections = holzinger()
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder), quiet=True) as processes:
        broker = Mosquitto(processes, "allow_anonymous true\nset_tcp_nodelay true")
        daemon = Daemon(processes, "generic", f'mqtt.url = "{broker.url}"\n{station_lines(sections)}', backfill=True)
        with Publisher(daemon.endpoint, backfill=daemon.backfill) as publisher:
            publisher.wait_for_subscriber()
            stand = Stand(instrument, publisher, daemon)
            for count in (1, 19, 180):  # the first load the kernels and find the calibration
                stand.publish(20, stand.make(count))
            measure_at_50_hz(stand, share)
            measure_latency(stand, broker, share)
            measure_faster_rates(stand, daemon, share)
            health = daemon.health()
        broker.close()
        assert daemon.stop() == 0
        lost = sum(health["lost"].values()) + sum(sink["dropped"] for sink in health["sinks"].values())
        report("archived", f"{len(archived(daemon.archive, 'seq')):6} of {stand.published}, with {lost} lost")
        began = time.monotonic()
        daemon.start()
        report("restart, until subscribed", f"{time.monotonic() - began:6.1f} s")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
