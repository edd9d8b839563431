import shutil

import numpy as np
import psutil
import pytest
from campaign import START, differences_in_sigmas, start_process, write_campaign
from rig import Cluster, Processes, archived, wait_for
from tofstream.simulator.aerosol import acsm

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
    species, calibration = differences_in_sigmas(folder / "out", folder / "serial")
    assert species < 1 and calibration < 1
    assert all(path.suffix == ".h5" for path in (folder / "out").iterdir())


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


def test_a_dask_worker_that_is_killed_loses_nothing(campaign, processes):
    cluster = Cluster(processes)
    cluster.add_workers(2)
    running = start_process(processes, "out", *PARTS, "--scheduler", cluster.address)
    wait_for(lambda: list(campaign.glob("out/*.h5")))
    cluster.workers[0].kill()
    assert running.poll() is None and running.wait(120) == 0
    assert_like_the_serial_run(campaign)
    assert np.isfinite(archived(campaign / "out", "species/value")[:, :5]).all()
