"""Files that released versions wrote open whole, through today's readers and commands.

`archive-1` and `raw-1` are from a daemon of the acsm profile, with intervals of 120 s, that was killed after SIMULATED.
`folder-place-1.json` is from a folder bridge that was stopped after six of the ten spectra in its two files.
"""

import csv
import json
import shutil
from itertools import islice
from pathlib import Path

import h5py
import numpy as np
import pytest
import zmq
from rig import TOFSTREAM, archived, free_port, tofstream, write_tofwerk

from tofstream.analysis.vocabulary.records import State
from tofstream.simulator.aerosol import acsm
from tofstream.sinks.archive.reader import Archive
from tofstream.sinks.feed.history import read_archive
from tofstream.sources.bridges.folder import read_places
from tofstream.sources.files.recordings import read_all, survey
from tofstream.sources.stream.wire import decode

STORED = Path(__file__).parent / "stored"
START = 1_700_000_040
SIMULATED = list(islice(acsm().run(0, START), 155))
SPECTRA = [spectrum for spectrum, _ in SIMULATED]
TRUTHS = [truth for _, truth in SIMULATED]
RESULTS = "test_20231114T221400Z.h5"  # the archive's other file holds one alert, and no spectrum
RAW_SUMS = "test_20231114T221402Z.h5"
RAW_SPECTRA = "test_20231114T221410Z.h5"


@pytest.fixture
def archive(tmp_path):
    return shutil.copytree(STORED / "archive-1", tmp_path / "archive")


@pytest.fixture
def raw(tmp_path):
    return shutil.copytree(STORED / "raw-1", tmp_path / "raw")


def stored(name):
    """One dataset of the sample archive, read with plain h5py."""
    with h5py.File(STORED / "archive-1" / RESULTS, "r") as file:
        return file[name].asstr()[...].tolist() if file[name].dtype.kind == "O" else file[name][...]


def true_concentration(species):
    """The mean over the first interval, in µg/m³."""
    return np.mean([truth.moment.species[species] for truth in TRUTHS[:120]])


def true_rate(label, seq):
    return TRUTHS[seq].moment.rates[acsm().ions.index(label)]


def exported(archive, *options):
    path = archive.parent / "export.csv"
    done = tofstream("export", archive, "--csv", path, *options)
    assert done.returncode == 0, done.stderr
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def raw_spectra(path):
    errors = []
    spectra = list(read_all(survey([path], [], errors), errors))
    assert not errors
    return spectra


def test_the_archive_gives_every_spectrum_and_its_interval(archive):
    reader = Archive(archive)
    assert len(reader.files) == 2
    assert reader.settings()["species"]["interval"] == 120

    rows = reader.rows("", ["seq", "state", "ion_rate"], -np.inf, np.inf)
    assert rows["seq"].tolist() == list(range(155))
    assert rows["time"].tolist() == [spectrum.time for spectrum in SPECTRA]
    assert rows["state"].tolist() == [truth.moment.state for truth in TRUTHS]
    np.testing.assert_array_equal(rows["ion_rate"], stored("ion_rate"))
    assert reader.trace_mean("flow", -np.inf, np.inf) == pytest.approx(1.4)

    intervals = reader.rows("species/", ["value", "sigma"], -np.inf, np.inf)
    assert intervals["time"].tolist() == [START]
    np.testing.assert_array_equal(intervals["value"], stored("species/value"))
    np.testing.assert_array_equal(intervals["sigma"], stored("species/sigma"))


def test_the_archive_exports_the_simulated_concentrations(archive):
    [row] = exported(archive)
    assert (row["time_utc"], row["duration"]) == ("2023-11-14 22:14:00", "120")
    for species in ("Org", "NO3", "SO4", "NH4", "Chl"):
        error = float(row[f"{species} (ug/m3)"]) - true_concentration(species)
        assert abs(error) < 3 * float(row[f"{species}_sigma"])
    values = {heading.partition(" (")[0]: cell for heading, cell in row.items()}  # without their units
    found = [float(values[name]) for name in stored("species/name")]
    assert found == pytest.approx(stored("species/value")[0], rel=1e-6)


def test_the_archive_exports_every_ion_of_every_spectrum(archive):
    rows = exported(archive, "--ions")
    assert [float(row["unix_time"]) for row in rows] == [spectrum.time for spectrum in SPECTRA]
    rates = [[float(row[f"{label} (ions/s)"] or "nan") for label in stored("ion")] for row in rows]
    np.testing.assert_allclose(rates, stored("ion_rate"), rtol=1e-6)


def test_the_window_gets_the_history_of_the_archive(archive):
    shown = read_archive(archive)
    about = shown["about"]
    assert (about["instrument"], about["profile"]) == ("test", "acsm")
    assert about["ions"] == stored("ion")
    assert about["species"] == stored("species/name")
    assert shown["rows"]["time"].tolist() == [spectrum.time for spectrum in SPECTRA]
    assert set(shown["spectra"]) == {"sample", "background"}
    np.testing.assert_array_equal(shown["model"]["shape"], stored("model/shape")[-1])
    np.testing.assert_array_equal(shown["history"]["drift"]["calibration"], stored("calibration"))
    np.testing.assert_allclose(shown["history"]["intervals"]["value"], stored("species/value"), rtol=1e-6)
    # The backlog was raised and cleared. The sink's alert is in the other file.
    assert {alert["name"] for alert in shown["status"]["alerts"]} == {"species_high", "sink_down"}


def test_raw_spectra_come_back_as_they_were_sent(raw):
    for found, sent in zip(raw_spectra(raw / RAW_SPECTRA), SPECTRA[10:13], strict=True):
        for name in ("run", "seq", "time", "duration", "state", "scale", "hint", "bin_width", "polarity", "aux"):
            assert getattr(found, name) == getattr(sent, name)
        np.testing.assert_array_equal(found.samples, sent.samples)


def test_raw_sums_hold_the_ions_of_their_interval(raw):
    for found, state in zip(raw_spectra(raw / RAW_SUMS), (State.SAMPLE, State.BACKGROUND), strict=True):
        parts = [spectrum.samples for spectrum, truth in SIMULATED[:120] if truth.moment.state == state]
        assert (found.state, found.summed, found.duration) == (state, len(parts), len(parts))
        # The drift was taken out before summing, which moves ions between bins but keeps their number.
        assert found.samples.sum(dtype=float) == pytest.approx(np.sum(parts, dtype=float), rel=1e-4)


def test_raw_sums_are_processed_into_the_simulated_concentrations(raw, tmp_path):
    (tmp_path / "station.toml").write_text('instrument.profile = "acsm"\nspecies.interval = 120\n')
    done = tofstream("process", raw / RAW_SUMS, "--config", "station.toml", "--jobs", 1, "--out", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    names = archived(tmp_path / "out", "species/name").tolist()
    [values] = archived(tmp_path / "out", "species/value")
    [sigmas] = archived(tmp_path / "out", "species/sigma")
    for species in ("Org", "NO3", "SO4", "NH4", "Chl"):
        k = names.index(species)
        assert abs(values[k] - true_concentration(species)) < 3 * sigmas[k] < 0.15 * values[k]


def test_raw_spectra_are_processed_into_the_simulated_rates(raw, tmp_path):
    done = tofstream("process", raw / RAW_SPECTRA, "--profile", "acsm", "--jobs", 1, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert archived(tmp_path / "out", "seq").tolist() == [10, 11, 12]
    nitrogen = archived(tmp_path / "out", "ion").tolist().index("N2+")
    expected = [true_rate("N2+", seq) for seq in (10, 11, 12)]
    assert archived(tmp_path / "out", "ion_rate")[:, nitrogen] == pytest.approx(expected, rel=0.02)


def test_a_folder_bridges_place_is_read():
    content = (STORED / "folder-place-1.json").read_bytes()
    size_and_time = tuple(json.loads(content)["files"]["a.h5"][2])
    assert read_places(content) == {"a.h5": (START, 4, size_and_time), "day 1/b.h5": (START + 4, 2, None)}


def test_a_folder_bridge_goes_on_from_its_place(processes, tmp_path):
    folder = tmp_path / "instrument"
    (folder / "day 1").mkdir(parents=True)
    write_tofwerk(folder / "a.h5", SPECTRA[:4])
    write_tofwerk(folder / "day 1" / "b.h5", SPECTRA[4:10])
    place = shutil.copy(STORED / "folder-place-1.json", tmp_path)
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    processes.start(TOFSTREAM, "bridge", "folder", folder, "--place-file", place, "--settle", 0, "--bind", endpoint)
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger = 0
        socket.rcvtimeo = 60_000
        socket.subscribe(b"")
        socket.connect(endpoint)
        times = [decode(socket.recv_multipart()).time for _ in range(4)]
    assert times == [spectrum.time for spectrum in SPECTRA[6:10]]
