"""`calibrate`, on archives of simulated instruments."""

import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest
import xarray
from aerosol import FILTERED
from rig import tofstream
from simulated_archives import START, exported, record

from tofstream.simulator.aerosol import RIE
from tofstream.simulator.ams import ams, chopped_inlet, table_3_3_velocity
from tofstream.station.station import make_station


def station_lines(done, section):
    assert done.returncode == 0, done.stderr
    given = tomllib.loads(done.stdout[done.stdout.index(f"[{section}]") :])
    return getattr(make_station(given, "ams").settings, section)


def test_the_ionisation_efficiency_is_recovered_in_spite_of_doubly_charged_particles(tmp_path):
    # Hings's worst case: 250 nm, with 17 % of the signal from doubly charged particles, which measure 413 nm.
    counts, doubly = [400, 1500, 4000], 0.17
    share_by_number = doubly / (1 - doubly) * (250 / 413) ** 3

    def salt(seconds):
        singly = counts[int(seconds // 20)] / (1 + share_by_number)
        micrograms = singly * np.pi / 6 * 250e-7**3 * 1.72 * 0.8 * 1e12 / (1 - doubly)
        return FILTERED | {"NO3": micrograms * 62 / 80, "NH4": micrograms * 18 / 80}

    inlet = chopped_inlet(concentrations=salt, collection_efficiency=1.0, rie=RIE | {"NO3": 1 / 0.952, "NH4": 3.5})
    instrument = replace(
        ams(inlet, False), modes=lambda seconds: [(1 - doubly, 250 * 1.376, 1.03), (doubly, 413 * 1.376, 1.03)]
    )
    traces = {"pressure_trace": "p", "flow_trace": "q", "flow": 2.0}
    size = {"curves": [{"v_large": 22.01, "v_gas": 686, "d_star": 5.41}]}
    record(
        tmp_path / "a",
        "ams",
        instrument,
        60,
        aux={"p": 1010.0, "q": 1.4},
        species={"interval": 20},
        size=size,
        aerosol=traces,
    )
    for column, value in (("", ""), (";Doubly charged", ";0,17")):
        steps = [
            f"15.11.2023 0:00:{20 * k:02};{START + 20 * k + 20};{count};250{value}" for k, count in enumerate(counts)
        ]
        (tmp_path / "cpc.csv").write_text("\n".join([f"Start;End;Concentration (1/cm3);Diameter (nm){column}", *steps]))
        done = tofstream("calibrate", "ie", "a", "--cpc", "cpc.csv", cwd=tmp_path)
        aerosol = station_lines(done, "aerosol")
        assert float(re.search(r"(\S+) ions per molecule", done.stdout)[1]) == pytest.approx(1.05e-6, rel=0.02)
        assert aerosol.rie == pytest.approx({"NO3": 1.05, "NH4": 3.5}, rel=0.02)
        assert aerosol.ammonium_nitrate_ratio == pytest.approx(0.372 / 0.58, rel=0.02)
        assert (aerosol.flow, aerosol.reference_pressure) == (1.4, 1010)
        assert aerosol.airbeam_reference == pytest.approx(2e6, rel=0.01)
    assert (tmp_path / "ie-calibration.png").read_bytes().startswith(b"\x89PNG")
    with xarray.open_datatree(next((tmp_path / "a").glob("*.h5"))) as tree:
        assert tree["species/size_distribution"].dims == ("interval", "size_species", "diameter")
    assert len(exported(tmp_path / "a", tmp_path, "--sizes")) == 3


@pytest.mark.parametrize("measured", [False, True], ids=["typed flight times", "from the archive"])
def test_the_size_calibration_recovers_hings_table_3_3(tmp_path, measured):
    mobility = np.array([50, 80, 120, 200, 300, 450, 600])
    if measured:
        instrument = replace(
            ams(chopped_inlet(), False), modes=lambda seconds: [(1.0, 1.376 * mobility[int(seconds // 10)], 1.03)]
        )
        record(tmp_path / "a", "ams", instrument, 70, species={"interval": 10})
        rows = ["diameter,start,end", *(f"{d},{START + 10 * k},{START + 10 * k + 10}" for k, d in enumerate(mobility))]
    else:
        milliseconds = 395 / table_3_3_velocity(1.376 * mobility) * np.random.default_rng(0).normal(1, 0.003, 7)
        rows = ["diameter,flight_time", *(f"{d},{t}" for d, t in zip(mobility, milliseconds, strict=True))]
    (tmp_path / "sizes.csv").write_text("\n".join(rows))
    done = tofstream("calibrate", "size", "sizes.csv", *["--archive", "a"] * measured, cwd=tmp_path)
    [curve] = station_lines(done, "size").curves
    d = np.geomspace(70, 800)
    assert curve.v_large + (curve.v_gas - curve.v_large) / (1 + (d / curve.d_star) ** curve.b) == pytest.approx(
        table_3_3_velocity(d), rel=0.01
    )
    # Within the errors of his table.
    assert (
        abs(curve.v_large - 22.01) < 2 * 2.08
        and abs(curve.v_gas - 686) < 2 * 78
        and abs(curve.d_star - 5.41) < 2 * 1.74
    )
    assert "±" in done.stdout and (tmp_path / "size-calibration.png").exists()


@pytest.mark.parametrize(("count", "cause"), [("1.250", "separators"), ("1250", "UTC")])
def test_a_step_outside_the_archive_or_with_grouped_thousands_is_named(archive, tmp_path, count, cause):
    period = "2020-01-01 10:00;2020-01-01 10:05" if cause == "UTC" else f"{START};{START + 80}"
    (tmp_path / "cpc.csv").write_text(f"start;end;concentration;diameter\n{period};{count};300\n{period};400;300")
    done = tofstream("calibrate", "ie", archive, "--cpc", "cpc.csv", cwd=tmp_path)
    assert done.returncode == 2 and "cpc.csv, line 2" in done.stderr and cause in done.stderr
