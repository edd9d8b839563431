"""EBAS files, as NILU's own reader sees them."""

import csv
import json
from datetime import datetime

import numpy as np
import pytest
import typer
from delivery.year import EBAS_CODES
from ebas.io.file.nasa_ames import EbasNasaAmes
from made_series import AWKWARD, HOUR, NEW_YEAR, interval, reading, write
from rig import tofstream
from support import ROOT

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Flag
from tofstream.campaign.coverage import method_digest
from tofstream.cli.export import export
from tofstream.reports.delivery.ebas import ebas_files
from tofstream.reports.delivery.selection import Selection
from tofstream.sinks.archive.reader import Archive
from tofstream.station.station import load_station

PERSON = '[{last_name = "Läst, Jr; \\"II\\"", first_name = "First\\nName", email = "first@example.org"}]'
METADATA = f"""
originators = {PERSON}
submitters = {PERSON}
organisation = {{name = "Institute, of Air", city = "Town"}}
projects = ["ACTRIS", "EMEP"]
{EBAS_CODES}
inlet_description = "Cut: 1 µm"
comment = {json.dumps(AWKWARD)}
"""
# The reader turns these into masses of nitrogen and sulphur.
ELEMENT_SHARES = {"nitrate": 14.007 / 62.004, "ammonium": 14.007 / 18.039, "sulphate_total": 32.06 / 96.06}
DOUBLING = "pressure = 506.625\ntemperature = 273.15\n"  # so that standard conditions double each value


def station_file(folder, keys=METADATA + DOUBLING):
    (folder / "station.toml").write_text(f'instrument.profile = "acsm"\n[ebas]\n{keys}', encoding="utf-8")
    return folder / "station.toml"


def read(path):
    """The reader raises on any error."""
    file = EbasNasaAmes()
    file.read(str(path))
    assert file.errors == 0
    return file


def delivered(archive, folder, level, keys=METADATA + DOUBLING, **options):
    export(archive, ebas=folder / "out", level=level, config=station_file(folder, keys), **options)
    return [read(path) for path in sorted((folder / "out").glob(f"*.lev{level}.nas"))]


def column(file, component, statistics="arithmetic mean"):
    """Its values, with NaN for the missing, and its flags."""
    [variable, *_] = (
        variable
        for k, variable in enumerate(file.variables)
        if (file.get_meta_for_var(k, "comp_name"), file.get_meta_for_var(k, "statistics")) == (component, statistics)
    )
    values = [np.nan if value is None else float(value) for value in variable.values_]
    return np.array(values) / ELEMENT_SHARES.get(component, 1), [sorted(flags) for flags in variable.flags]


def test_level_2_has_hourly_means_of_the_valid_values_for_each_year(turn_of_year, tmp_path):
    done = tofstream(
        "export", turn_of_year, "--config", station_file(tmp_path), "--ebas", tmp_path / "out", "--level", 2
    )
    assert done.returncode == 0, done.stderr
    assert "3 of 36 intervals have values that are invalid by the logbook" in done.stderr
    old, new = map(read, sorted((tmp_path / "out").iterdir()))
    assert [str(old.sample_times[k][k]) for k in (0, 1)] == ["2023-12-31 22:00:00", "2024-01-01 00:00:00"]
    assert column(old, "nitrate")[0] == pytest.approx([3.5, 9.5], rel=2e-4)
    organics, flags = column(new, "organic_mass")
    np.testing.assert_allclose(organics, 2 * np.array([17, np.nan, 28.5, np.nan, 39.5]))
    assert flags == [[392], [999], [392, 660], [999], []]
    expected = [2 * np.sqrt(0.3**2 / count + 0.4**2) for count in (3, 4, 6)]
    assert column(new, "organic_mass", "uncertainty")[0][::2] == pytest.approx(expected, abs=1e-6)
    assert (new.metadata.vol_std_pressure, new.metadata.vol_std_temp) == (1013.25, 273.15)
    [person] = new.metadata.originator
    assert (person.PS_LAST_NAME, person.PS_FIRST_NAME) == ('Läst, Jr; "II"', "First Name")
    assert new.metadata.org.OR_NAME == "Institute, of Air" and " ".join(AWKWARD.split()) in new.metadata.comment


@pytest.mark.parametrize("level", [0, 1])
def test_the_lower_levels_keep_each_interval_and_say_why_it_is_invalid(turn_of_year, tmp_path, level):
    old, new = delivered(turn_of_year, tmp_path, level)
    assert (len(old.sample_times), new.metadata.resolution) == (12, "10mn")
    organics, flags = column(new, "organic_mass")
    expected = np.arange(13.0, 43.0) * (2 if level else 1)
    expected[6:12] = np.nan
    expected_flags = [[456]] * 3 + [[]] * 3 + [[999]] * 6 + [[659]] * 2 + [[660]] + [[]] * 3 + [[456]] * 6 + [[]] * 6
    if level:  # it withholds invalid values, and so starts later
        expected[[12, 13, *range(18, 24)]] = np.nan
        expected_flags = [[*codes, 999] if codes in ([456], [659]) else codes for codes in expected_flags]
    np.testing.assert_allclose(organics, expected[3 * level :])
    assert flags == expected_flags[3 * level :]
    if level == 0:
        assert (column(new, "ionization_efficiency")[0][0], column(new, "pressure")[0][0]) == (240, 506.625)
        assert column(new, "collection_efficiency")[0][0] == 0.5 and new.metadata.vol_std_temp == 273.15


def test_the_real_stations_values_give_its_submitted_hour(samples, tmp_path):
    with (samples / "jfj_2024-02-01_native.csv").open() as file:
        rows = list(csv.DictReader(file))
    starts = [datetime.fromisoformat(row["start_utc"] + "Z").timestamp() for row in rows]
    values = [[float(row[name]) for name in ("Org", "NO3", "SO4", "NH4", "Chl")] for row in rows]
    archive = write(tmp_path / "a", [interval(*pair, seconds=240) for pair in zip(starts, values, strict=True)], 240)
    like = samples / "jfj_2024-02-01_excerpt.lev2.nas"
    keys = f"like = '{like}'\npressure = 650\ntemperature = 298.15"
    [ours], theirs = delivered(archive, tmp_path, 2, keys), read(like)
    assert ours.sample_times[1] == theirs.sample_times[0]
    for component in ("organic_mass", "nitrate", "sulphate_total", "ammonium", "chloride"):
        assert column(ours, component)[0][1] == pytest.approx(column(theirs, component)[0][0], abs=0.005)
    for name in ("station_code", "method", "instr_name", "projects", "originator", "mea_altitude", "inlet_type"):
        assert ours.metadata[name] == theirs.metadata[name]
    assert "Tofware" not in ours.metadata.comment
    # Its steps are uneven, which the lower levels must declare.
    assert delivered(archive, tmp_path, 0, keys)[0].metadata.type == "TI"


def test_an_interval_across_the_hour_is_shared_out(tmp_path):
    records = [interval(NEW_YEAR + 2400 * k, organics, seconds=2400) for k, organics in enumerate((3.0, 6.0, 0.0))]
    [file] = delivered(write(tmp_path / "a", records, 2400), tmp_path, 2)
    assert column(file, "organic_mass")[0] == pytest.approx([2 * (3 * 40 + 6 * 20) / 60, 2 * 6 * 20 / 60])


def test_the_parts_around_a_restart_become_one_row(tmp_path):
    part = {"flags": Flag.PARTIAL_INTERVAL, "background_seconds": 50}
    records = [
        interval(NEW_YEAR, 1.0, seconds=150, sample_seconds=100, **part),
        interval(NEW_YEAR, 5.0, sample_seconds=300, **part),
        interval(NEW_YEAR + 600, 0.02, seconds=100, sample_seconds=50, **part),
        interval(NEW_YEAR + 1800, 2.0),
    ]
    [file] = delivered(write(tmp_path / "a", records), tmp_path, 0)
    organics, flags = column(file, "organic_mass")
    np.testing.assert_allclose(organics, [4, 0.02, np.nan, np.nan, 2])
    assert flags[0] == [394] and 147 in flags[1]
    assert [f"{start:%M:%S}" for start, _ in file.sample_times] == ["00:00", "10:00", "11:40", "20:00", "30:00"]


def test_conditions_may_be_traces_and_a_value_without_them_is_withheld(tmp_path, caplog):
    records = []
    for k, pressures in enumerate([(900, 1000), (800, -999), (np.nan, np.nan), (700, 700)]):
        records += [reading(NEW_YEAR + 600 * k + second, p=p, T=290 + k) for second, p in enumerate(pressures)]
        records.append(interval(NEW_YEAR + 600 * k, 10.0))
    archive = write(tmp_path / "a", records)
    keys = METADATA + 'pressure = "p"\ntemperature = "T"'
    [file] = delivered(archive, tmp_path, 1, keys)
    expected = 10 * 1013.25 / np.array([950, 800, np.nan, 700]) * np.arange(290, 294) / 273.15
    np.testing.assert_allclose(column(file, "organic_mass")[0], expected, atol=1e-4)
    assert "1 readings of 'p'" in caplog.text and "1 intervals have no pressure" in caplog.text
    assert delivered(archive, tmp_path, 0, keys)[0].metadata.vol_std_pressure == "ambient"
    with pytest.raises(UserError, match="no reading of 'absent'"):
        delivered(archive, tmp_path, 1, keys.replace('"T"', '"absent"'))


def test_like_gives_the_station_but_nothing_about_the_old_data(turn_of_year, tmp_path, caplog):
    station = load_station(station_file(tmp_path, METADATA + DOUBLING + "version = 3\nversion_description = 'x'"))
    selection = Selection(Archive(turn_of_year), applied=["IE 250,\nfrom March"])
    with (tmp_path / "old.nas").open("w", encoding="utf-8") as file:
        ebas_files(selection, station, 2, NEW_YEAR + 24 * HOUR, [])[0].write(file)
    assert "IE 250, from March" in read(tmp_path / "old.nas").metadata.comment
    text = (tmp_path / "old.nas").read_text(encoding="utf-8").replace("Timezone:", "QA1 date: 20230101\nTimezone:")
    (tmp_path / "old.nas").write_text(text, encoding="utf-16", newline="\r\n")
    keys = 'like = "old.nas"\ninstrument_name = "ACSM_2"\naltitude = 3580\npressure = 1000\ntemperature = 290'
    [file] = delivered(turn_of_year, tmp_path, 1, keys, start="2024-01-01")
    assert (file.metadata.instr_name, file.metadata.revision, file.metadata.datalevel) == ("ACSM_2", "1", "1")
    assert file.metadata.submitter[0].PS_LAST_NAME == 'Läst, Jr; "II"' and "March" not in file.metadata.comment
    assert file.metadata.inlet_desc == "Cut: 1 µm"
    assert "not taken over from ebas.like: QA1 date" in caplog.text and "is usual at 3580 m" in caplog.text


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('station_code = "../x"', r"pressure, .*originators, .*method_ref, .*station_code is '\.\./x'"),
        ('submitters = [{last_name = "A=B", first_name = "C", email = "d"}]', "no mail address; .*'A=B'"),
        ("temperature = 25", "give K"),
        ('like = "station.toml"', "no EBAS"),
        ('more = {"Volume std. pressure" = "1 hPa"}', "cannot set"),
    ],
)
def test_faulty_metadata_is_refused_before_anything_is_written(turn_of_year, tmp_path, keys, words):
    with pytest.raises(UserError, match=words):
        delivered(turn_of_year, tmp_path, 2, keys)
    assert not (tmp_path / "out").exists()


def test_the_unfinished_hour_is_left_out(turn_of_year, tmp_path, caplog):
    station = load_station(station_file(tmp_path))
    _, new = ebas_files(Selection(Archive(turn_of_year)), station, 2, NEW_YEAR + 4.9 * HOUR, [])
    assert new.table.end[-1] == NEW_YEAR + 3 * HOUR and "1 rows end in the future" in caplog.text


def test_categories_are_not_blended(tmp_path):
    records = [interval(NEW_YEAR + 600 * k, k + 1.0, category=("roof", "cellar")[k % 2]) for k in range(6)]
    archive = write(tmp_path / "a", records)
    with pytest.raises(UserError, match="'cellar', 'roof'; choose one with --category"):
        delivered(archive, tmp_path, 2)
    [file] = delivered(archive, tmp_path, 2, category="roof")
    assert column(file, "organic_mass")[0] == pytest.approx([6])


def test_the_releases_uncalibrated_archive_is_written_as_invalid(tmp_path, capsys):
    archive = ROOT / "tests/stored/archive-1"
    [file] = delivered(archive, tmp_path, 0)
    assert column(file, "nitrate")[1] == [[456]]
    with pytest.raises(typer.Exit):
        delivered(archive, tmp_path, 2)
    assert "2023 has no valid value" in capsys.readouterr().err


def test_an_archive_neither_stores_the_metadata_nor_depends_on_it(tmp_path):
    named, bare = load_station(station_file(tmp_path)), load_station(None, "acsm")
    assert named.settings.model_dump_json() == bare.settings.model_dump_json()
    assert "ebas" not in bare.settings.model_dump() and method_digest(named, False) == method_digest(bare, False)
