import shutil
from itertools import islice

import h5py
import numpy as np
import psutil
import pytest
from rich.console import Console
from rig import Cluster, Processes, archived, wait_for, write_tofwerk

from campaign import START, differences_in_sigmas, start_process, write_campaign
from tofstream.campaign.batch import Options, process_files
from tofstream.simulator.aerosol import acsm
from tofstream.sinks.archive.reader import Archive
from tofstream.sources.files.recordings import survey
from tofstream.station.station import make_station

PARTS = "--part", 100


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """Ten minutes in five files, and their analysis in one piece."""
    folder = tmp_path_factory.mktemp("campaign")
    write_campaign(folder, (spectrum for spectrum, _ in acsm().run(0, START - 200)), 5, 120, "species.interval = 50")
    with Processes(folder) as processes:
        assert start_process(processes, "serial").wait(120) == 0
    return folder


@pytest.fixture
def campaign(recorded, tmp_path):
    return shutil.copytree(recorded, tmp_path, dirs_exist_ok=True)


def assert_like_the_serial_run(folder):
    by_route, published, calibration = differences_in_sigmas(folder / "out", folder / "serial")
    assert by_route < 1 and published < 1 and calibration < 1
    assert all(path.suffix == ".h5" for path in (folder / "out").iterdir())


@pytest.mark.long
def test_a_killed_run_goes_on_where_it_was(campaign, processes):
    (campaign / "raw" / "day 0" / "broken.h5").write_text("no spectra")
    running = start_process(processes, "out", *PARTS, "--jobs", 2)
    wait_for(lambda: list(campaign.glob("out/*.h5")))
    workers = psutil.Process(running.pid).children()
    running.kill()
    running.wait()
    assert len(workers) >= 2
    wait_for(lambda: all(not one.is_running() or one.status() == psutil.STATUS_ZOMBIE for one in workers))
    before = {path: path.read_bytes() for path in campaign.glob("out/*.h5")}
    assert len(archived(campaign / "out", "time")) < 600

    again = start_process(processes, "out", *PARTS, "--jobs", 1)
    assert again.wait(120) == 2 and "broken.h5" in again.log.read_text()
    assert all(path.read_bytes() == content for path, content in before.items())
    assert_like_the_serial_run(campaign)
    (campaign / "raw" / "day 0" / "broken.h5").unlink()
    done = start_process(processes, "out")
    assert done.wait(120) == 0 and "already" in done.log.read_text() and len(archived(campaign / "out", "time")) == 600


@pytest.mark.long
def test_a_dask_worker_that_is_killed_loses_nothing(campaign, processes):
    cluster = Cluster(processes)
    cluster.add_workers(2)
    running = start_process(processes, "out", *PARTS, "--scheduler", cluster.address)
    wait_for(lambda: list(campaign.glob("out/*.h5")))
    cluster.workers[0].kill()
    assert running.poll() is None and running.wait(120) == 0
    assert_like_the_serial_run(campaign)
    assert np.isfinite(archived(campaign / "out", "species/value")[:, :5]).all()


def test_growth_copies_damage_and_a_lost_archive_file_cost_and_repeat_nothing(tmp_path):
    spectra = [spectrum for spectrum, _ in islice(acsm().run(0, START - 20), 40)]
    station, raw = make_station({"archive": {"directory": str(tmp_path / "out")}}, "acsm"), tmp_path / "raw"

    def process(*expected_seconds):
        summary = process_files([raw], station, Options(), Console(quiet=True))
        assert sorted(archived(tmp_path / "out", "time") - START) == list(expected_seconds)
        return summary

    (raw / "backup").mkdir(parents=True)
    shutil.copy(write_tofwerk(raw / "a.h5", spectra[:30]), raw / "backup")
    assert "a copy of" in process(*range(-20, 10)).notes[0]
    with h5py.File(write_tofwerk(raw / "a.h5", spectra, bufs=1), "r+") as file:
        data = file.pop("FullSpectra/TofData")[...]
        packed = file.create_dataset("FullSpectra/TofData", data=data, chunks=(1, 1, 1, 16_000), compression="gzip")
        packed.id.write_direct_chunk((35, 0, 0, 0), b"damaged")
    assert "spectrum 35 is damaged" in process(*range(-20, 15), *range(16, 20)).errors[0]
    write_tofwerk(raw / "a.h5", spectra)
    min((tmp_path / "out").iterdir()).unlink()
    assert not process(*range(-20, 20)).errors
    shutil.copy((raw / "a.h5").rename(raw / "b.h5"), raw / "b - Copy.h5")
    assert not process(*range(-20, 20)).spectra
    station = make_station({"archive": {"directory": str(tmp_path / "out")}, "aerosol": {"flow": 1.3}}, "acsm")
    assert not Archive(tmp_path / "out").doubling(0, 2e9)
    assert "other settings" in process(*sorted(2 * [*range(-20, 20)])).notes[-1]
    assert Archive(tmp_path / "out").doubling(0, 2e9)


def test_damage_anywhere_in_a_file_s_description_is_reported(tmp_path):
    whole = write_tofwerk(tmp_path / "a.h5", [spectrum for spectrum, _ in islice(acsm().run(0, START), 2)]).read_bytes()
    errors = []
    for place in (*range(512, 4000, 256), *range(len(whole) - 6000, len(whole), 256)):
        (tmp_path / "a.h5").write_bytes(whole[:place] + bytes(256) + whole[place + 256 :])
        survey([tmp_path], [], errors)
    assert len(errors) > 5 and all("a.h5" in error for error in errors)
