import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings
from support import Mosquitto, Processes

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=200)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def samples():
    if "TOFSTREAM_SAMPLES" not in os.environ:
        pytest.skip("TOFSTREAM_SAMPLES does not name a folder of real instrument files")
    return Path(os.environ["TOFSTREAM_SAMPLES"])


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def broker(processes):
    program = shutil.which("mosquitto", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("mosquitto is not installed")
    mosquitto = Mosquitto(program, processes)
    mosquitto.start()
    yield mosquitto
    mosquitto.close()
