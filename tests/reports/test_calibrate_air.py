"""`calibrate air`, on archives of simulated filtered air."""

import tomllib

import pytest
from aerosol import FILTERED
from aerosol_flaws.air import CLEAN, Site, last
from rig import tofstream
from simulated_archives import START, record

from tofstream.analysis.profiles import DEFAULT_FRAGMENTATION_TABLE
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.reports.calibration.air import calibrate_air
from tofstream.simulator.flaws import Threshold
from tofstream.sinks.archive.reader import Archive
from tofstream.station.station import make_station

AMS = make_station({}, "ams")


def ratios_in(text):
    return tomllib.loads(text[text.index("[aerosol]") :])["aerosol"]["air_ratios"]


@pytest.mark.parametrize(
    "site", [Site(1e6, 440), Site(2e5, 370, threshold=Threshold(0.2))], ids=["today's CO2", "threshold"]
)
def test_the_organics_of_clean_air_are_right_after_it(tmp_path, site):
    record(tmp_path, "ams", site.instrument(FILTERED), 20, species={"interval": 400})
    text, _ = calibrate_air(Archive(tmp_path), START, START + 400, AMS)
    assert ("not linear" in text) == (site.threshold is not None)
    run = site.run(seed=1, air_ratios=ratios_in(text))
    value, _, flagged = last(run)
    assert value[0] == pytest.approx(0.8, rel=0.1) and not flagged.any() and "m/z 28" not in run.intervals[-1].note


def test_the_command_prints_the_simulated_ratios_and_draws_them(tmp_path):
    site = Site(co2_ppm=500, sensitivity={"O+": 1.2}, high_resolution=False)
    record(
        tmp_path / "a", "ams", site.instrument(FILTERED), 20, species={"interval": 400}, aerosol={"co2_trace": "co2"}
    )
    done = tofstream("calibrate", "air", "a", "--start", "2023-11-15 00:00", "--end", START + 400, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    ratios = ratios_in(done.stdout)
    expected = {"mz16": 1.2 * 0.353, "mz40": 0.0135 * (28 / 40) ** 0.5, "mz44": 500e-6 * 1.36 * 1.28 * 1.14, "co2": 500}
    assert {name: ratios[name] for name in expected} == pytest.approx(expected, rel=0.02)
    assert (tmp_path / "air-calibration.png").read_bytes().startswith(b"\x89PNG")

    own = make_station({"aerosol": {"fragmentation_table": str(DEFAULT_FRAGMENTATION_TABLE)}}, "ams")
    text, _ = calibrate_air(Archive(tmp_path / "a"), START, START + 400, own)
    assert f"air,44,{ratios['mz44']:.5g}*air[28]" in text and "[aerosol]" not in text


def test_a_period_that_cannot_give_the_ratios_is_refused(tmp_path, archive):
    record(tmp_path, "ams", Site(high_resolution=False).instrument(CLEAN), 12, species={"interval": 240})
    for folder, start, end, cause in (
        (tmp_path, START, START + 240, "from particles"),
        (tmp_path, START, START + 80, "needs 5 of each"),
        (tmp_path, START - 3600, START - 60, "UTC"),
        (tmp_path, START + 240, START, "ends before"),
        (archive, START, START + 240, "filter valve"),
    ):
        with pytest.raises(UserError, match=cause):
            calibrate_air(Archive(folder), start, end, AMS)
