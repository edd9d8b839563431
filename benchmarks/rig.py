"""Real processes, sockets and files for the benchmarks and the tests."""

import contextlib
import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from collections import defaultdict
from itertools import count
from pathlib import Path

import h5py
import numpy as np
import paho.mqtt.client as paho
from prometheus_client.parser import text_string_to_metric_families

TOFSTREAM = str(Path(sys.executable).parent / "tofstream")


def tofstream(*arguments, cwd=None):
    return subprocess.run([TOFSTREAM, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, timeout=300)


# Below the range from which the system numbers outgoing connections, so that a restart finds its port free.
_PORTS = (10_000 + (os.getpid() * 613 + k) % 20_000 for k in count())


def free_port():
    for port in _PORTS:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    return None


def wait_for(condition, seconds=120):
    """The limit only ends a test that hangs."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.03)
    return result


def station_lines(sections):
    return "".join(
        f"{name}.{key} = {json.dumps(value)}\n" for name in sections for key, value in sections[name].items()
    )


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Processes:
    def __init__(self, folder, quiet=False):
        self.folder, self._quiet, self._started = folder, quiet, []

    def start(self, *command, **environment):
        log = self.folder / f"process-{len(self._started)}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                list(map(str, command)),
                stdout=output,
                stderr=subprocess.STDOUT,
                cwd=self.folder,
                env=os.environ | environment,
            )
        process.log = log
        self._started.append(process)
        return process

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        for process in self._started:
            process.kill()
            process.wait()
            if error or not self._quiet:
                print(process.args, process.log.read_text(), sep="\n")


def _refuse_constant(name):
    raise ValueError(f"{name} is not strict JSON")


class Mosquitto:
    def __init__(self, processes, settings="allow_anonymous true"):
        self._processes, self._settings, self._clients = processes, settings, []
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.start()

    def start(self):
        config = self._processes.folder / f"mosquitto-{self.port}.conf"
        config.write_text(f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\n{self._settings}\n")
        self.process = self._processes.start(shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", config)
        wait_for(lambda: self.process.poll() is not None or is_listening(self.port))
        assert self.process.poll() is None

    def connect(self, client, port=None):
        client.reconnect_delay_set(1, 1)
        client.connect("127.0.0.1", port or self.port)
        client.loop_start()
        self._clients.append(client)
        return client

    def listen(self, session="", topic="tofstream/#", port=None):
        """Messages by the last level of their topic, as they come. A named session outlasts a connection."""
        messages, subscribed = defaultdict(list), threading.Event()

        def keep(client, userdata, message):
            content = json.loads(message.payload, parse_constant=_refuse_constant)
            messages[message.topic.rpartition("/")[2]].append(
                content | {"topic": message.topic, "retained": message.retain, "qos": message.qos}
            )

        client = paho.Client(paho.CallbackAPIVersion.VERSION2, session, clean_session=not session)
        client.on_message, client.on_subscribe = keep, lambda *_: subscribed.set()
        self.connect(client, port).subscribe(topic, qos=1)
        assert subscribed.wait(60)
        return messages

    def close(self):
        for client in self._clients:
            client.disconnect()
            client.loop_stop()


class Daemon:
    """`tofstream run`, with its own ports."""

    def __init__(self, processes, profile, more="", backfill=False, **environment):
        self.endpoint, self.backfill, self.feed = (f"tcp://127.0.0.1:{free_port()}" for _ in range(3))
        self._processes, self._environment, self.port = processes, environment, free_port()
        self.archive, self.station = processes.folder / "data", processes.folder / "station.toml"
        self.station.write_text(
            f'instrument = {{name = "test", profile = "{profile}"}}\nsource.endpoint = "{self.endpoint}"\n'
            + f'source.backfill = "{self.backfill}"\n' * backfill
            + f'prometheus.listen = "127.0.0.1:{self.port}"\nmonitor.listen = "{self.feed}"\n{more}'
        )
        self.start()

    def start(self):
        self.process = self._processes.start(TOFSTREAM, "run", self.station, **self._environment)
        wait_for(lambda: self.process.poll() is not None or "subscribing" in self.process.log.read_text())
        assert self.process.poll() is None

    def kill(self):
        self.process.kill()
        self.process.wait()

    def health(self):
        return json.loads(self.get("/health")[1])

    def alerts(self):
        return {alert["name"] for alert in self.health()["alerts"]}

    def get(self, route):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://127.0.0.1:{self.port}{route}", timeout=60) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def metrics(self):
        """By name without the prefix, followed by the label values."""
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return {
            (sample.name.removeprefix("tofstream_"), *sample.labels.values()): sample.value
            for family in families
            for sample in family.samples
        }

    def wait_until_processed(self, spectra):
        wait_for(lambda: self.metrics()["spectra_processed_total",] >= spectra)

    def wait_until_archived(self, spectra):
        self.wait_until_processed(spectra)
        wait_for(lambda: not self.metrics()["sink_queued_results", "archive"])

    def stop(self):
        self.process.terminate()
        return self.process.wait(120)


def archived(folder, name):
    """One dataset of a whole archive, read with plain h5py."""
    parts = []
    for path in sorted(Path(folder).glob("*.h5")):
        with h5py.File(path, "r") as file:
            dataset = file[name]
            parts.append(dataset.asstr()[...] if dataset.dtype.kind == "O" else dataset[...])
            if dataset.maxshape[0] is not None:
                break
    return np.concatenate(parts)


def spoil_heaps(path, most=2):
    """The damage on which HDF5 loops for ever. The file keeps its place in the order of writing."""
    before, content, place = path.stat(), bytearray(path.read_bytes()), -1
    for _ in range(min(content.count(b"GCOL"), most)):
        place = content.index(b"GCOL", place + 1)
        content[place + 512 : place + 4096] = bytes(4096 - 512)
    path.write_bytes(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def write_tofwerk(path, spectra, bufs=2, segments=1, p=(1150.0, -700.0), mode=0):
    """A file in the vendor's layout, with 2 mV for each ion. Slots that the spectra do not fill stay unwritten."""
    data = np.array([2 * spectrum.samples for spectrum in spectra]).reshape(-1, segments, spectra[0].samples.size)
    slots = -(-len(data) // bufs) * bufs
    times = np.zeros(slots)
    times[: len(data)] = [spectrum.time - spectra[0].time for spectrum in spectra[::segments]]
    data = np.concatenate([data, np.zeros((slots - len(data), *data.shape[1:]), np.float32)])
    with h5py.File(path, "w", userblock_size=512) as file:
        file["FullSpectra/TofData"] = data.reshape(-1, bufs, *data.shape[1:])
        file["TimingData/BufTimes"] = times.reshape(-1, bufs)
        file.attrs.update(
            NbrWaveforms=[round(spectra[0].duration / 25e-6)], NbrBlocks=[1], IonMode=np.bytes_("positive")
        )
        file["TimingData"].attrs.update(
            TofPeriod=[25_000], AcquisitionTimeZero=np.array([round((spectra[0].time + 11644473600) * 1e7)], "u8")
        )
        file["FullSpectra"].attrs.update(
            {"SampleInterval": [1.25e-9], "Single Ion Signal": [2.5], "MassCalibMode": [mode]}
        )
        file["FullSpectra"].attrs.update({f"MassCalibration p{k + 1}": [value] for k, value in enumerate(p)})
    return path


class Cluster:
    """A Dask scheduler on loopback, with workers of one thread."""

    def __init__(self, processes):
        self._processes, self._dask, port = processes, Path(sys.executable).parent / "dask", free_port()
        self.address, self.workers = f"tcp://127.0.0.1:{port}", []
        self._places = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        processes.start(self._dask, "scheduler", *self._places, "--port", port)

    def add_workers(self, count):
        options = "--nthreads", 1, "--no-nanny", "--local-directory", self._processes.folder, *self._places
        new = [
            self._processes.start(self._dask, "worker", self.address, *options, OPENBLAS_NUM_THREADS="1")
            for _ in range(count)
        ]
        wait_for(lambda: all("Registered to" in worker.log.read_text() for worker in new))
        self.workers += new
