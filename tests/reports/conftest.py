from dataclasses import replace

import pytest
from aerosol import TRUTH
from simulated_archives import record

from tofstream.simulator.aerosol import AerosolInlet, acsm


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    instrument = replace(acsm(AerosolInlet(lambda seconds: TRUTH, transition_seconds=0.0)), duration=10.0)
    return record(tmp_path_factory.mktemp("acsm"), "acsm", instrument, 24, species={"interval": 40})
