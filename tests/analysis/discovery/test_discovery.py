import csv
from itertools import islice

import pytest
from ptr_and_particles import discovered, discovery
from rig import archived, tofstream
from workloads import CALIBRANTS, analysis_for, simulate, steady

from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.reports.ion_list import write_ion_list
from tofstream.simulator.aerosol import acsm
from tofstream.station.station import make_station


@pytest.mark.parametrize("shape", ["tailed", "ringing"])
def test_simulated_ions_are_found_and_few_are_false(shape):
    figures = discovery(shape, seed=1)
    assert figures["found"] >= 0.95 and figures["false"] < 0.02 and figures["named rightly"] > 0.95


def test_the_daemon_reports_each_unlisted_compound_once_but_no_isotope_or_ringing():
    unlisted = {"C10H17+": 5e4, "C6H6Cl+": 5e3, "C7H5O2+": 300.0}
    analysis = analysis_for("ptr", ions={"list": CALIBRANTS}, calibration={"ions": CALIBRANTS}, peaks={"refresh": 20})
    run = simulate(analysis, steady(dict.fromkeys(CALIBRANTS, 1e5) | {"C3H7O+": 3e6} | unlisted, shape="ringing"), 70)
    assert len(run.peaks) == 3
    for peak, (label, rate) in zip(
        run.peaks, sorted(unlisted.items(), key=lambda item: parse_ion(item[0]).mz), strict=True
    ):
        assert peak.mz == pytest.approx(parse_ion(label).mz, rel=2e-5) and peak.rate == pytest.approx(rate, rel=0.1)
        assert label in peak.formulas or "Cl" in label


def test_the_breath_file_has_three_peaks_at_63_and_its_list_is_accepted(samples, tmp_path):
    done = tofstream("discover", samples / "ind1-1.h5", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "discovered-ions.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["mz"]) for row in rows if round(float(row["mz"])) == 63] == pytest.approx(
        [63.007, 63.026, 63.044], abs=0.002
    )
    assert {"H3[18O]+", "C3H7O+", "C5H9+", "C2H7S+"} <= {row["ion"] for row in rows}
    assert not [row for row in rows if abs(float(row["mz"]) - 60.0525) < 0.005]
    (tmp_path / "station.toml").write_text('instrument.profile = "ptr"\nions.file = "discovered-ions.csv"')
    assert (
        tofstream("process", samples / "ind1-1.h5", "--config", "station.toml", "--out", "out", cwd=tmp_path).returncode
        == 0
    )
    assert archived(tmp_path / "out", "ion").tolist() == [row["ion"] for row in rows]


def test_an_aerosol_station_keeps_all_its_ions_and_reads_the_list_back(tmp_path, caplog):
    peaks = discovered([[spectrum for spectrum, _ in islice(acsm().run(), 20)]], "acsm")
    with (tmp_path / "ions.csv").open("w", newline="") as file:
        write_ion_list(peaks, file)
    before = make_station({}, "acsm").method.ions
    after = make_station({"ions": {"file": "ions.csv"}}, "acsm", folder=tmp_path).method.ions
    assert {ion.label for ion in before} < {ion.label for ion in after} and not caplog.text
    assert next(peak for peak in peaks if peak.label == "N2+").detections == 1
