"""The installed daemon with all three sinks: its CPU time, memory, latency and start-up, on the main workload.

python benchmarks/load.py
"""

import json
import math
import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np
import paho.mqtt.client as paho
import psutil
from rig import Daemon, Mosquitto, Processes, archived, station_lines, wait_for
from speed import baseline_seconds
from tofstream.sources.publisher import Publisher
from workloads import holzinger, there_and_back

SCRAPE_SECONDS = 15


def publish_at(hertz, count, spectra, publisher, daemon):
    """Returns when each was sent, and the daemon's CPU time for one."""
    process, sent, done = psutil.Process(daemon.process.pid), {}, daemon.health()["processed"]
    cpu_before, began = sum(process.cpu_times()[:2]), time.monotonic()
    scraped_at = began
    for k, spectrum in enumerate(islice(spectra, count)):
        time.sleep(max(began + k / hertz - time.monotonic(), 0))
        sent[spectrum.seq] = time.monotonic()
        publisher.send(spectrum)
        while hertz == math.inf and k % 40 == 0 and daemon.health()["processed"] < done + k - 20:
            time.sleep(0.02)
        if time.monotonic() > scraped_at + SCRAPE_SECONDS:
            scraped_at = time.monotonic()
            daemon.get("/metrics")
    wait_for(lambda: (health := daemon.health())["processed"] + sum(health["lost"].values()) >= done + count)
    return sent, (sum(process.cpu_times()[:2]) - cpu_before) / count


def main():
    instrument, sections = holzinger()
    made = [spectrum for spectrum, _ in islice(instrument.run(0, 1.7e9), 100)]
    spectra, arrived = there_and_back(made), {}
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder), quiet=True) as processes:
        broker = Mosquitto(processes, "allow_anonymous true\nset_tcp_nodelay true")
        daemon = Daemon(processes, "generic", f'mqtt.url = "{broker.url}"\n{station_lines(sections)}', backfill=True)
        with Publisher(daemon.endpoint, backfill=daemon.backfill) as publisher:
            publisher.wait_for_subscriber()
            publish_at(20, 200, spectra, publisher, daemon)
            references = [baseline_seconds(instrument, made[0])]
            _, cpu_fast = publish_at(100, 6000, spectra, publisher, daemon)
            references.append(baseline_seconds(instrument, made[0]))
            peak = Path(f"/proc/{daemon.process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]
            began = time.monotonic()
            _, cpu_flat_out = publish_at(math.inf, 6000, spectra, publisher, daemon)
            most_hertz = round(6000 / (time.monotonic() - began))

            client = paho.Client(paho.CallbackAPIVersion.VERSION2)
            client.on_message = lambda _, __, got: arrived.setdefault(got.payload, time.monotonic())
            broker.connect(client).subscribe("tofstream/+/ions")
            sent, cpu_slow = publish_at(10, 900, spectra, publisher, daemon)
            references.append(baseline_seconds(instrument, made[0]))
            health = daemon.health()
        broker.close()
        assert daemon.stop() == 0
        rows, began = len(archived(daemon.archive, "seq")), time.monotonic()
        daemon.start()
        restart_seconds = time.monotonic() - began

    reference, arrived = np.median(references), {json.loads(payload)["seq"]: at for payload, at in arrived.items()}
    latency = 1e3 * np.array([arrived.get(seq, np.inf) - at for seq, at in sent.items()])
    lost = sum(health["lost"].values()) + sum(sink["dropped"] for sink in health["sinks"].values())
    print(f"baseline                      {1e3 * reference:6.1f} ms")
    for hertz, cpu in ((most_hertz, cpu_flat_out), (100, cpu_fast), (10, cpu_slow)):
        print(f"CPU for a spectrum at {hertz:3} Hz  {1e3 * cpu:6.2f} ms, 1/{reference / cpu:.1f} of the baseline")
    print(f"archived                      {rows:6} of 13100, with {lost} lost")
    print(f"most memory at 100 Hz         {int(peak) * 1024 / 1e6:6.0f} MB")
    print(
        f"to the broker at 10 Hz        {np.median(latency):6.1f} ms; 99 % within {np.quantile(latency, 0.99):.1f} ms"
    )
    print(f"restart, until subscribed     {restart_seconds:6.1f} s")


if __name__ == "__main__":
    main()
