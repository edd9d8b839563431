import re
from itertools import islice

import numpy as np
import pytest
from rig import tofstream

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.mass_axis import mz_from_hint
from tofstream.reports.inspection.gathering import needs_analysis, read_inspection
from tofstream.reports.inspection.page import render_page
from tofstream.simulator.sea_spray import SeaSprayInstrument

SALT = {"Na+": (60_000, 1.0), "Mg+": (500, 1.0), "K+": (500, 1.0), "Cl-": (1000, 1.0), "CN-": (500, 1.0)}


def test_the_page_of_particles_counts_the_calibrated_and_the_clipped(tmp_path):
    (folder := tmp_path / "particles").mkdir()
    salt, blank = (SeaSprayInstrument(composition, bins=8000, strays=0) for composition in (SALT, {}))
    for k, (spectrum, _) in enumerate([*islice(salt.run(), 5), next(blank.run())]):
        mz = mz_from_hint(spectrum.hint, np.arange(8000.0))
        table = np.column_stack([mz, spectrum.samples[0], mz, spectrum.samples[1]])
        np.savetxt(folder / f"{k}.csv", table, "%.4f", ",")
    (station := tmp_path / "station.toml").write_text(
        '[instrument]\nname = "a"\nprofile = "spams"\n[particles]\npool = "sea-spray"\nfewest_references = 3\n'
    )
    assert tofstream("process", folder, "--config", station, "--out", tmp_path / "out").returncode == 0
    assert needs_analysis(folder) and not needs_analysis(tmp_path / "out") and not needs_analysis(tmp_path)

    inspection = read_inspection(tmp_path / "out")
    page = render_page(inspection, "particles")
    assert "5 of the 6 particles are calibrated" in page and page.count("<img") == 3
    assert re.search(r"<td>Na\+</td><td>22.9892</td><td>\d+</td><td>5</td><td>5</td><td>5</td>", page)
    tallest_mz = inspection.particles.mz[inspection.particles.average_spectrum[1].argmax()]
    assert tallest_mz == pytest.approx(34.969, abs=0.04)
    with pytest.raises(UserError, match="no peak shape"):
        inspection.pin("shape.csv")
