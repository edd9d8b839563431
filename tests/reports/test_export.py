"""`export`, on archives of simulated instruments."""

import numpy as np
import pytest
from rig import archived, tofstream
from simulated_archives import START, exported, record

from tofstream.simulator.aerosol import acsm
from tofstream.simulator.particles import ParticleInstrument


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
