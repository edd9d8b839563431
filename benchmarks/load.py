"""The installed daemon with all three sinks: its CPU time, memory, latency and start-up, on the main workload.

A shared machine changes its pace from second to second, so the baseline is timed after each of many short stretches,
and the means are compared.

python benchmarks/load.py
"""

import json
import math
import tempfile
import time
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import paho.mqtt.client as paho
import psutil
from rig import Daemon, Mosquitto, Processes, archived, station_lines, wait_for
from speed import baseline_for, seconds_for
from workloads import holzinger, there_and_back

from tofstream.sources.stream.publisher import Publisher

SCRAPE_SECONDS = 15


def publish_at(hertz, count, spectra, publisher, daemon):
    """Returns when each was sent, and the daemon's CPU time for one."""
    process, sent, done = psutil.Process(daemon.process.pid), {}, daemon.health()["processed"]
    cpu_before, began = sum(process.cpu_times()[:2]), time.monotonic()
    for k, spectrum in enumerate(islice(spectra, count)):
        time.sleep(max(began + k / hertz - time.monotonic(), 0))
        sent[spectrum.seq] = time.monotonic()
        publisher.send(spectrum)
        while hertz == math.inf and k % 40 == 0 and daemon.health()["processed"] < done + k - 20:
            time.sleep(0.02)
        if spectrum.seq % (SCRAPE_SECONDS * min(hertz, 400)) == 0:
            daemon.get("/metrics")
    time.sleep(0.15)
    wait_for(lambda: (health := daemon.health())["processed"] + sum(health["lost"].values()) >= done + count)
    return sent, (sum(process.cpu_times()[:2]) - cpu_before) / count


def measure(hertz, count, stretches, spectra, baseline, publisher, daemon):
    """Returns when each was sent, the rate reached, and the seconds for one: the daemon's and the baseline's."""
    sent, seconds, ours, theirs = {}, 0.0, [], []
    for _ in range(stretches):
        began = time.monotonic()
        times, cpu = publish_at(hertz, count // stretches, spectra, publisher, daemon)
        seconds, sent = seconds + time.monotonic() - began, sent | times
        ours.append(cpu)
        theirs += [baseline() for _ in range(4)][1:]
    return sent, hertz if hertz < math.inf else round(count / seconds), np.mean(ours), np.mean(theirs)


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
            stand = (
                spectra,
                partial(seconds_for, baseline_for(instrument, instrument.ions), made[0].samples),
                publisher,
                daemon,
            )
            publish_at(100, 6000, spectra, publisher, daemon)  # an unbroken minute, for losses and memory
            fast = measure(100, 9000, 30, *stand)
            peak = Path(f"/proc/{daemon.process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]
            flat_out = measure(math.inf, 6000, 10, *stand)

            client = paho.Client(paho.CallbackAPIVersion.VERSION2)
            client.on_message = lambda _, __, got: arrived.setdefault(got.payload, time.monotonic())
            broker.connect(client).subscribe("tofstream/+/ions")
            slow = measure(10, 900, 15, *stand)
            health = daemon.health()
        broker.close()
        assert daemon.stop() == 0
        rows, began = len(archived(daemon.archive, "seq")), time.monotonic()
        daemon.start()
        restart_seconds = time.monotonic() - began

    arrived = {json.loads(payload)["seq"]: at for payload, at in arrived.items()}
    latency = 1e3 * np.array([arrived.get(seq, np.inf) - at for seq, at in slow[0].items()])
    lost = sum(health["lost"].values()) + sum(sink["dropped"] for sink in health["sinks"].values())
    for _, hertz, ours, theirs in (flat_out, fast, slow):
        ratio = f"1/{theirs / ours:.1f} of the baseline's {1e3 * theirs:.1f} ms"
        print(f"CPU for a spectrum at {hertz:3} Hz  {1e3 * ours:6.2f} ms, {ratio}")
    print(f"archived                      {rows:6} of 22100, with {lost} lost")
    print(f"most memory at 100 Hz         {int(peak) * 1024 / 1e6:6.0f} MB")
    print(
        f"to the broker at 10 Hz        {np.median(latency):6.1f} ms; 99 % within {np.quantile(latency, 0.99):.1f} ms"
    )
    print(f"restart, until subscribed     {restart_seconds:6.1f} s")


if __name__ == "__main__":
    main()
