import os
from pathlib import Path

import pytest
import zmq
from hypothesis import settings
from rig import Mosquitto, Processes
from support import may_start_a_process, processes_refused, program

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=200)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # before -m chooses
def pytest_collection_modifyitems(items):
    for item in items:
        fixtures = [one.func for named in item._fixtureinfo.name2fixturedefs.values() for one in named]
        if any(map(may_start_a_process, [item.function, *fixtures])):
            item.add_marker("process")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """A test that the marking has missed fails, so that `make check` stays quick."""
    if item.get_closest_marker("process"):
        return (yield)
    with processes_refused():
        return (yield)


def _folder_named_by(variable, contents):
    if variable not in os.environ:
        pytest.skip(f"{variable} does not name a folder of {contents}")
    return Path(os.environ[variable])


@pytest.fixture(scope="session")
def samples():
    return _folder_named_by("TOFSTREAM_SAMPLES", "real instrument files")


@pytest.fixture(scope="session")
def cases():
    return _folder_named_by("TOFSTREAM_CASES", "hard cases with their true values")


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
