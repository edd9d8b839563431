import json
import re
import struct
import subprocess
import sys
import threading
from itertools import islice
from pathlib import Path

import h5py
import numpy as np
import paho.mqtt.client as paho
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from rig import TOFSTREAM, Daemon, archived, free_port, spoil_heaps, tofstream, wait_for, write_tofwerk
from support import program

from tofstream.simulator.aerosol import acsm
from tofstream.sources.bridges.ionicon import CycleStream
from tofstream.sources.bridges.ionicon_cycle import parse_cycle, parse_tables
from tofstream.sources.bridges.tofdaq import TofDaq
from tofstream.sources.files.recordings import open_recording
from tofstream.sources.stream.wire import MalformedMessage, decode, encode

SPECTRA = [spectrum for spectrum, _ in islice(acsm().run(0, 1.7e9), 40)]


def fetch_all(endpoint):
    """As a third party would, from the manual."""
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.connect(endpoint)
        socket.send_multipart([b"backfill", b'{"v": 1}'])
        assert socket.poll(60_000)
        frames = socket.recv_multipart()[2:]
    return [decode([b"spectrum", *frames[k : k + 2]]) for k in range(0, len(frames), 2)]


def wait_for_spectra(endpoint, count):
    return wait_for(lambda: len(found := fetch_all(endpoint)) >= count and found)


def places():
    bind, backfill = (f"tcp://127.0.0.1:{free_port()}" for _ in range(2))
    return backfill, ("--bind", bind, "--backfill", backfill)


def test_tofdaq_is_read_across_runs_and_overwritten_bufs_leave_a_gap(processes, tmp_path):
    source = Path(__file__).parent / "fake_tofdaq.c"
    subprocess.run([program("gcc"), "-shared", "-fPIC", "-O2", source, "-o", tmp_path / "tofdaq.so"], check=True)
    np.array([2 * one.samples for one in SPECTRA]).tofile(tmp_path / "spectra.f32")
    backfill, options = places()
    bridge = processes.start(TOFSTREAM, "bridge", "tofdaq", "--dll", "tofdaq.so", *options)
    found = wait_for_spectra(backfill, 12)
    assert [one.seq for one in found] == [0, 1, 2, 3, 4, 7, 8, 9, 10, 0, 1, 2] and len({one.run for one in found}) == 2
    for one, true in zip(found, SPECTRA[:5] + SPECTRA[7:], strict=False):
        assert (one.time, one.duration, one.extractions, one.bin_width) == (true.time, 1, 40_000, 1.25e-9)
        np.testing.assert_allclose(one.samples * one.scale, true.samples, rtol=1e-6)
        assert one.aux == {"TPS2/MCP": 2000, "TPS2/Lens": 2001, "Inlet/T [°C]": 25}
        assert one.hint.parameters == (1150, -700) and one.saturated == (one is found[-1])
    assert "2 bufs were overwritten" in bridge.log.read_text()
    refused = tofstream("bridge", "tofdaq", "--dll", source)
    assert refused.returncode == 2 and refused.stderr.count("\n") == 1


def test_tofdaq_sums_co_added_segments_and_rebuilds_missing_times(tmp_path, monkeypatch, caplog):
    source = Path(__file__).parent / "fake_tofdaq.c"
    faults = "-DSEGMENTS=3", "-DBUF_SECONDS=0.0"
    subprocess.run([program("gcc"), "-shared", "-fPIC", *faults, source, "-o", tmp_path / "tofdaq.so"], check=True)
    np.array([2 * one.samples for one in SPECTRA]).tofile(tmp_path / "spectra.f32")
    monkeypatch.chdir(tmp_path)
    found = list(islice(TofDaq(str(tmp_path / "tofdaq.so")).spectra(threading.Event()), 3))
    assert [(one.seq, one.time - 1.7e9, one.duration) for one in found] == [(k, 3 * k, 3) for k in range(3)]
    np.testing.assert_allclose(found[2].samples * found[2].scale, 3 * SPECTRA[2].samples, rtol=1e-6)
    assert caplog.text.count("rebuilt") == caplog.text.count("summed") == 1


def full_cycle(number, samples, end_time):
    def vector(items, dtype=">f4"):
        return struct.pack(">i", len(items)) + np.array(items, dtype).tobytes()

    def text(words):
        return vector(list(words.encode("latin-1")), "u1")

    def texts(*items):
        return struct.pack(">i", len(items)) + b"".join(map(text, items))

    times = struct.pack(">6d", number, number and number + 500, end_time + 2082844800, number, 0, 0)
    matrix = struct.pack(">2i6f", 2, 3, *range(6))
    traces = times + matrix + vector([1, 2]) * 4 + texts("m21", "m59") + vector([21, 59])
    group = text("PTR-Reaction") + texts("Udrift", "T °C") + texts("V", "°C") + vector([600, 60]) + vector([0, 0], "i1")
    groups = struct.pack(">i", 1) + group + struct.pack(">i", 2) + bytes(32)
    calibration = vector([21, 59], ">f8") * 2 + vector([1150, -700], ">f8") + struct.pack(">2ih", 0, 0, 0)
    return times + vector(samples) + vector(samples) + matrix + traces + groups + calibration


def test_ionicon_cycles_come_through_mosquitto_and_its_restart(processes, broker):
    topic, (backfill, options) = "DataCollection/Act/ACQ_SRV_FullCycleData", places()
    instrument = broker.connect(paho.Client(paho.CallbackAPIVersion.VERSION2))
    tables = {"TransSets": {"Transsets": [{"Name": "now", "Mass": [21, 79, 0], "Value": [0.3, 1, 0]}]}}
    instrument.publish("PTR-Instrument/Act/PTR_CalcConzInfo", json.dumps({"DataElement": {"Value": tables}}), 1, True)
    instrument.publish(topic, full_cycle(9, [1, 2], 1.6e9), 1, retain=True).wait_for_publish()
    bridge = processes.start(TOFSTREAM, "bridge", "ionicon", broker.url, *options)
    wait_for(lambda: "subscribed" in bridge.log.read_text())
    cycles = [full_cycle(k + 1, one.samples, 1.7e9 + 2 * (k + 1)) for k, one in enumerate(SPECTRA[:6])]
    for payload in (full_cycle(0, [], 0), *cycles[:2], cycles[1], cycles[2][:-9], cycles[3]):
        instrument.publish(topic, payload, 1)
    found = wait_for_spectra(backfill, 3)
    assert [(one.seq, one.time - 1.7e9, one.duration) for one in found] == [(0, 0, 2), (1, 2, 2), (3, 6, 2)]
    np.testing.assert_array_equal(found[2].samples, SPECTRA[3].samples)
    assert found[2].aux == {"AddTraces/PTR-Reaction/Udrift": 600, "AddTraces/PTR-Reaction/T °C": 60}
    assert found[2].hint.parameters == (1150, -700) and found[2].transmission == ((21, 0.3), (79, 1))

    broker.process.kill()
    broker.process.wait()
    broker.start()
    wait_for(lambda: bridge.log.read_text().count("subscribed") == 2)
    for payload in (cycles[5], full_cycle(1, [1], 1.8e9), full_cycle(2, [1], 1.8e9 + 1)):
        instrument.publish(topic, payload, 1)
    found = wait_for_spectra(backfill, 6)
    assert [(one.seq, one.run == found[0].run) for one in found[3:]] == [(5, True), (0, False), (1, False)]


CYCLE = full_cycle(1, [1, 2, 3], 1.7e9)
lengths = st.sampled_from([-1, 0, 1, 1000, 2**31 - 1]).map(lambda count: struct.pack(">i", count))


@given(st.integers(0, len(CYCLE)), st.binary(max_size=8) | lengths, st.binary(max_size=200))
def test_any_bytes_give_a_cycle_or_a_clean_refusal(place, noise, junk):
    for payload in (CYCLE[:place] + noise + CYCLE[place + len(noise) :], CYCLE[:place] + junk, junk):
        try:
            cycle = parse_cycle(payload)
        except MalformedMessage:
            continue
        assert all(decode(encode(one)).samples.size for one in CycleStream(1.0).add(cycle))
    assert parse_tables(junk).active_transmission({}) is None


def test_only_the_absolute_cycle_says_whether_the_instrument_is_idle():
    idle, first_of_file = (struct.pack(">2d", *numbers) + CYCLE[16:] for numbers in ((7, 0), (0, 7)))
    assert not CycleStream(1.0).add(parse_cycle(idle))
    assert len(CycleStream(1.0).add(parse_cycle(first_of_file))) == 1


def test_the_acquisition_can_write_a_file_while_it_is_being_read(processes, tmp_path):
    path = write_tofwerk(tmp_path / "a.h5", SPECTRA[:2])
    with open_recording(path) as file:
        writer = processes.start(sys.executable, "-c", "import h5py; h5py.File('a.h5', 'r+').close()")
        assert writer.wait(60) == 0 and len(list(file)) == 2


def test_every_shortened_cycle_is_refused():
    for length in range(len(CYCLE)):
        with pytest.raises(MalformedMessage):
            parse_cycle(CYCLE[:length])


def test_a_folder_is_published_once_whatever_is_killed(processes, tmp_path):
    (folder := tmp_path / "instrument" / "day 1").mkdir(parents=True)
    write_tofwerk(folder / "b.h5", SPECTRA[:10])
    write_tofwerk(folder / "a.h5", SPECTRA[10:20])
    whole = write_tofwerk(tmp_path / "c.h5", SPECTRA[20:30]).read_bytes()
    (folder / "c.h5").write_bytes(whole[: len(whole) // 2])
    daemon = Daemon(processes, "acsm", "archive.sync = 0.1", backfill=True)
    options = "--settle", 0.2, "--bind", daemon.endpoint, "--backfill", daemon.backfill
    command = TOFSTREAM, "bridge", "folder", folder.parent, "--place-file", "place.json", *options
    bridge = processes.start(*command)
    daemon.wait_until_archived(20)
    assert "c.h5: cannot be opened" in bridge.log.read_text()

    daemon.kill()
    (folder / "c.h5").write_bytes(whole)
    wait_for(lambda: "c.h5: 10 spectra" in bridge.log.read_text())
    bridge.kill()
    bridge.wait()
    bridge = processes.start(*command)
    daemon.start()
    daemon.wait_until_archived(10)
    write_tofwerk(folder / "c.h5", SPECTRA[20:])  # it was not complete after all
    (folder / "b.h5").rename(folder.parent / "b.h5")
    daemon.wait_until_archived(20)
    bridge.terminate()
    assert bridge.wait(60) == 0 and not daemon.health()["lost"]["gap"] and daemon.stop() == 0
    assert archived(daemon.archive, "time").tolist() == [one.time for one in SPECTRA]
    assert json.loads((tmp_path / "place.json").read_text())["files"]["day 1/c.h5"][1] == 20


def test_a_folder_goes_on_past_a_file_on_which_hdf5_hangs(processes, tmp_path):
    (folder := tmp_path / "instrument").mkdir()
    with h5py.File(write_tofwerk(folder / "a.h5", SPECTRA[:2]), "r+") as file:
        file["comments"] = ["texts, which lie in a heap"] * 100
    spoil_heaps(folder / "a.h5")
    write_tofwerk(folder / "b.h5", SPECTRA[2:6])
    daemon = Daemon(processes, "acsm")
    options = "--settle", 0.2, "--bind", daemon.endpoint, "--place-file", "place.json"
    bridge = processes.start(TOFSTREAM, "bridge", "folder", folder, *options)
    daemon.wait_until_processed(4)
    assert "a.h5: damaged" in bridge.log.read_text()


def test_the_publisher_in_the_manual_works(processes, tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "python.md").read_text(encoding="utf-8")
    [script] = re.findall(r"```python\n(.*?)```", page.partition("### Without tofstream")[2], re.DOTALL)
    assert len(script.splitlines()) <= 20
    np.save(tmp_path / "spectra.npy", [one.samples for one in SPECTRA[:3]])
    daemon = Daemon(processes, "acsm")
    assert processes.start(sys.executable, "-c", script.replace("tcp://127.0.0.1:5555", daemon.endpoint)).wait(60) == 0
    daemon.wait_until_archived(3)
    assert archived(daemon.archive, "unit_mass_rate")[:, 27] == pytest.approx(1e5, rel=0.03)
