import os
from pathlib import Path

import pytest
import zmq
from hypothesis import settings
from rig import Mosquitto, Processes
from support import program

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
    program("mosquitto")
    mosquitto = Mosquitto(processes)
    yield mosquitto
    mosquitto.close()


@pytest.fixture
def publishing():
    """Binds an endpoint, waits for the daemon's subscription, and returns the socket."""
    context, sockets = zmq.Context(), []

    def bind(endpoint):
        sockets.append(socket := context.socket(zmq.XPUB))
        socket.xpub_verbose = True
        socket.bind(endpoint)
        assert socket.poll(60_000)
        socket.recv()
        return socket

    yield bind
    context.destroy(linger=0)
