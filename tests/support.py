"""Real processes, sockets and files for the tests."""

import json
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from collections import defaultdict
from pathlib import Path

import h5py
import numpy as np
import paho.mqtt.client as paho
from prometheus_client.parser import text_string_to_metric_families

TOFSTREAM = str(Path(sys.executable).parent / "tofstream")


def tofstream(*arguments, cwd=None):
    return subprocess.run([TOFSTREAM, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, timeout=300)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=120):
    """The limit only ends a test that hangs."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.03)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Processes:
    def __init__(self, folder):
        self.folder, self._started = folder, []

    def start(self, *command):
        log = self.folder / f"process-{len(self._started)}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                list(map(str, command)), stdout=output, stderr=subprocess.STDOUT, cwd=self.folder
            )
        process.log = log
        self._started.append(process)
        return process

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._started:
            process.kill()
            process.wait()
            print(process.args, process.log.read_text(), sep="\n")


def _refuse_constant(name):
    raise ValueError(f"{name} is not strict JSON")


class Mosquitto:
    def __init__(self, program, processes):
        self._program, self._processes, self._clients = program, processes, []
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"

    def start(self):
        config = self._processes.folder / "mosquitto.conf"
        config.write_text(f"listener {self.port} 127.0.0.1\nallow_anonymous true\n")
        self.process = self._processes.start(self._program, "-c", config)
        wait_for(lambda: is_listening(self.port))

    def listen(self):
        """Messages by the last level of their topic, as they come."""
        messages, subscribed = defaultdict(list), threading.Event()

        def keep(client, userdata, message):
            content = json.loads(message.payload, parse_constant=_refuse_constant)
            messages[message.topic.rpartition("/")[2]].append(
                content | {"topic": message.topic, "retained": message.retain, "qos": message.qos}
            )

        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_message, client.on_subscribe = keep, lambda *_: subscribed.set()
        client.connect("127.0.0.1", self.port)
        client.subscribe("tofstream/#", qos=1)
        client.loop_start()
        self._clients.append(client)
        assert subscribed.wait(60)
        return messages

    def close(self):
        for client in self._clients:
            client.disconnect()
            client.loop_stop()


class Daemon:
    """`tofstream run`, with its own ports."""

    def __init__(self, processes, profile, more=""):
        self.endpoint, self.port = f"tcp://127.0.0.1:{free_port()}", free_port()
        self.archive, self.station = processes.folder / "data", processes.folder / "station.toml"
        self.station.write_text(
            f'instrument = {{name = "test", profile = "{profile}"}}\nsource.endpoint = "{self.endpoint}"\n'
            f'prometheus.listen = "127.0.0.1:{self.port}"\n{more}'
        )
        self.process = processes.start(TOFSTREAM, "run", self.station)
        wait_for(lambda: self.process.poll() is not None or "subscribing" in self.process.log.read_text())
        assert self.process.poll() is None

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

    def stop(self):
        self.process.terminate()
        return self.process.wait(120)


def archived(folder, name):
    """One dataset of a whole archive, read with plain h5py."""
    parts = []
    for path in sorted(Path(folder).rglob("*.h5")):
        with h5py.File(path, "r") as file:
            dataset = file[name]
            parts.append(dataset.asstr()[...] if dataset.dtype.kind == "O" else dataset[...])
            if dataset.maxshape[0] is not None:
                break
    return np.concatenate(parts)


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
