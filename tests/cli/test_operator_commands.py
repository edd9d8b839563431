"""`export` and `calibrate`, on archives of simulated instruments."""

import csv
import re
import tomllib
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import xarray
from aerosol import FILTERED, TRUTH
from rig import archived, tofstream

from tofstream.analysis.analyser import make_analyser
from tofstream.simulator.aerosol import RIE, AerosolInlet, acsm
from tofstream.simulator.ams import ams, chopped_inlet, table_3_3_velocity
from tofstream.simulator.particles import ParticleInstrument
from tofstream.sources.stream import wire
from tofstream.sources.times import parse_time
from tofstream.station.station import make_station

START = 1_700_006_400  # 2023-11-15 00:00 UTC


def record(folder, profile, instrument, spectra, start=START, aux=None, **sections):
    station = make_station(sections | {"archive": {"directory": str(folder)}}, profile)
    analysis = make_analyser(station.method)
    writer = station.archive_writer(analysis.layout)
    for spectrum, _ in islice(instrument.run(0, start), spectra):
        writer.write(analysis.analyse(wire.decode(wire.encode(replace(spectrum, aux=aux or spectrum.aux)))))
    writer.write(analysis.finish())
    writer.close()
    return folder


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    instrument = replace(acsm(AerosolInlet(lambda seconds: TRUTH, transition_seconds=0.0)), duration=10.0)
    return record(tmp_path_factory.mktemp("acsm"), "acsm", instrument, 24, species={"interval": 40})


def exported(archive, tmp_path, *options, delimiter=","):
    done = tofstream("export", archive, "--csv", tmp_path / "out.csv", *options)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, delimiter=delimiter))


def test_a_time_range_of_species(archive, tmp_path):
    rows = exported(archive, tmp_path, "--start", "2023-11-15 00:00:40", "--end", "2023-11-15T01:02:00+01:00")
    assert [row["time_utc"] for row in rows] == ["2023-11-15 00:00:40", "2023-11-15 00:01:20"]
    assert float(rows[0]["igor_time"]) == (119 * 365 + 30 + 318) * 86400 + 40
    assert float(rows[0]["NO3 (ug/m3)"]) == pytest.approx(archived(archive, "species/value")[1, 1], rel=1e-6)
    assert rows[0]["CE_sigma"] == "" and rows[0]["NO3_actris_flag"] == "0"


def test_averages_shrink_only_the_random_error(archive, tmp_path):
    [row] = exported(archive, tmp_path, "--average", 240, "--decimal-comma", delimiter=";")
    for species in ("NO3", "NH4_predicted", "OOA"):
        column = archived(archive, "species/name").tolist().index(species)
        value, sigma, systematic = (
            archived(archive, f"species/{name}")[:, column] for name in ("value", "sigma", "systematic_sigma")
        )
        assert float(row[f"{species} (ug/m3)"].replace(",", ".")) == pytest.approx(value.mean(), rel=1e-6)
        expected = np.sqrt((sigma**2 - systematic**2).sum() / 36 + systematic.mean() ** 2)
        assert float(row[f"{species}_sigma"].replace(",", ".")) == pytest.approx(expected, rel=1e-5)


def test_counts_of_particles_add_up(tmp_path):
    record(tmp_path / "a", "spams", ParticleInstrument(), 40, species={"interval": 1})
    [row] = exported(tmp_path / "a", tmp_path, "--average", 3600)
    assert len(archived(tmp_path / "a", "species/time")) > 1
    assert sum(float(value) for name, value in row.items() if name.endswith("(particles)")) == 40


def test_a_time_is_read_as_it_was_meant_or_refused():
    assert parse_time("2023-11-15-09:30") == START + 9.5 * 3600
    for text in ("15.11.2023 09.30", "15.11.2023 9.30.00", "2023-11-15T10:30:00,0+01:00", "20231115T093000.0Z"):
        assert parse_time(text) == START + 9.5 * 3600
    for text in ("2023-11-15 09.5", "2023-11-15 09:30.5", "2023-11-15+01:00"):
        with pytest.raises(ValueError, match="write it as"):
            parse_time(text)


def test_discover_leaves_an_edited_list_alone(tmp_path):
    (tmp_path / "ions.csv").write_text("ion,sensitivity\nC3H7O+,500\n")
    done = tofstream("discover", "a.h5", "--out", "ions.csv", cwd=tmp_path)
    assert done.returncode == 2 and "overwrite" in done.stderr and "500" in (tmp_path / "ions.csv").read_text()


def test_ions_are_averaged_from_the_unclipped_interval_values(archive, tmp_path):
    assert [row["state"] for row in exported(archive, tmp_path, "--ions")][:3] == ["sample", "sample", "background"]
    rows = exported(archive, tmp_path, "--ions", "--average", 40)
    assert min(float(row["As+ (ions/s)"]) for row in rows) < 0


def test_the_pmf_matrix_sums_to_the_organics(archive, tmp_path):
    rows = exported(archive, tmp_path, "--pmf")
    totals = [sum(float(value) for name, value in row.items() if name.endswith("(ug/m3)") and value) for row in rows]
    assert totals == pytest.approx(archived(archive, "species/value")[:, 0], rel=1e-3)
    assert float(rows[0]["mz44_sigma"]) > 0


def test_labels_stay_text_and_columns_follow_a_changed_ion_list(tmp_path):
    for start, labels in ((START, ["=HYPERLINK(1) 28.0056", "O2+"]), (START + 60, ["O2+", 'é,"x 39.962'])):
        record(tmp_path / "a", "generic", acsm(), 3, start, ions={"list": labels})
    first, second = exported(tmp_path / "a", tmp_path)
    assert not [name for name in first if name[0] in "=+-@"] and (tmp_path / "out.csv").read_bytes().startswith(
        b"\xef\xbb\xbf"
    )
    assert first["'=HYPERLINK(1) 28.0056 (ions/s)"] and not second["'=HYPERLINK(1) 28.0056 (ions/s)"]
    assert second['é,"x 39.962 (ions/s)'] and float(second["O2+ (ions/s)"]) == pytest.approx(24_200, rel=0.03)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--start", "01/02/2024"], "--start"),
        (["--start", "2030-01-01"], "no species"),
        (["--average", 30], "multiple"),
        (["--sizes"], "no size"),
    ],
)
def test_a_mistake_in_an_export_gets_one_line(archive, tmp_path, options, cause):
    done = tofstream("export", archive, "--csv", tmp_path / "out.csv", *options)
    assert done.returncode == 2 and cause in done.stderr and len(done.stderr.splitlines()) == 1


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
