import csv

import numpy as np
import pytest
from formulas import naming, score
from ptr_and_particles import discovered
from rig import tofstream

from tofstream.sources.files.tofwerk import TofwerkFile


@pytest.mark.parametrize("profile", ["iodide", "nitrate"])
def test_anions_get_their_names_or_none(profile):
    right, named = naming(profile, seed=7)
    assert right >= 0.95 and named >= 1 / 3


@pytest.mark.parametrize("profile", ["iodide", "nitrate"])
def test_so_do_those_of_another_simulator(cases, tmp_path, profile):
    done = tofstream("discover", cases / profile / "raw.h5", "--profile", profile, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "discovered-ions.csv").open() as found, (cases / profile / "truth.csv").open() as truth:
        rows = list(csv.DictReader(found))
        right, named = score([row["ion"] for row in rows], [row["name"] for row in csv.DictReader(truth)])
    assert right >= 0.95 and named >= 1 / 3
    assert all(row["ion"].endswith("-") or row["ion"].startswith("unknown ") for row in rows)


def test_real_files_together_have_no_ghosts_and_know_the_sources_ions(samples):
    runs = []
    for name in ("ind1-1.h5", "V3_15s.h5", "Control1.h5", "Specie-a1.h5"):
        with TofwerkFile(samples / name) as file:
            runs.append(list(file))
    peaks = discovered(runs)

    def near(mz, reach_th):
        return [peak.label for peak in peaks if np.abs(peak.mz - mz) < reach_th]

    assert near(21.022, 0.03) == ["H3[18O]+"] and near(59.049, 0.03) == ["C3H7O+"]
    assert near(55.039, 0.013) == ["H7O3+"] and not near(3, 0.1)
    assert [near(mz, 0.005) for mz in (108.959, 125.961, 126.969)] == [["FeH5O3+"], ["FeH6O4+"], ["FeH7O4+"]]
