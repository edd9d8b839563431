import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from aerosol import TRUTH, run_acsm, species

from tofstream.simulator.aerosol import AerosolInlet


def test_5000_unit_masses_take_little_memory_and_heavy_organics_count():
    inlet = replace(AerosolInlet(), transition_seconds=0.0, organics={"C3H7+": 0.5, "C2H3O+": 0.2, "C10H15O+": 0.3})
    options = {"interval": 120, "inlet": inlet, "duration": 10.0}
    run_acsm(TRUTH, 1, **options)  # so that loading the kernels is not counted
    tracemalloc.start()
    try:
        run = run_acsm(TRUTH, 1, sections={"ions": {"unit_masses": 5000}}, **options)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < 5000 * 5000 * 8  # one square matrix
    assert species(run, ["Org", "NO3", "SO4"])[0] == pytest.approx([8, 3, 4], rel=0.12)
    spectrum = run.intervals[0].extras["organic_spectrum"]
    assert spectrum[151 - 1] == pytest.approx(0.3 * 8, rel=0.15) and np.isnan(spectrum[1000:]).all()
