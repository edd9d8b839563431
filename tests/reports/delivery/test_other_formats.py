"""ICARTT and Igor text through readers that are not ours, and the logbook in CSV."""

import csv
import re
import shutil
from dataclasses import replace

import icartt
import numpy as np
import pytest
import typer
from igor_tools import read_itx
from made_series import AWKWARD, NEW_YEAR, interval, write
from rig import archived
from simulated_archives import record
from support import ROOT

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import IonFlag
from tofstream.cli.export import export
from tofstream.reports.delivery.csv_file import Export
from tofstream.reports.delivery.ebas_metadata import Metadata
from tofstream.reports.delivery.icartt import IcarttFile
from tofstream.reports.delivery.igor import IgorFile
from tofstream.reports.delivery.selection import Selection
from tofstream.simulator.aerosol import acsm
from tofstream.sinks.archive.logbook import Note, add_note
from tofstream.sinks.archive.reader import Archive

VALID = np.array([k + 1.0 for k in range(42) if k not in (12, 13, 14, *range(18, 26))])  # of `turn_of_year`


def as_csv(archive, folder, **options):
    export(archive, csv=folder / "out.csv", **options)
    with (folder / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.filterwarnings("error::UserWarning")
def test_icartt_runs_over_midnight_and_withholds_invalid_values(turn_of_year, tmp_path):
    path = tmp_path / "ACSM_Site_20231231_R1.ict"
    export(turn_of_year, icartt=path)
    file = icartt.Dataset(path)
    data = file.data[:]
    assert file.dateOfCollection == (2023, 12, 31) and file.normalComments.keywords["REVISION"].data == ["R1"]
    assert (data["Time_Start"][0], data["Time_Stop"][-1]) == (22 * 3600, 29 * 3600)
    assert data["Org"][np.isfinite(data["Org"])] == pytest.approx(VALID)
    assert data["Flags"][19] == 131072 and np.isnan(data["NO3"][19])
    assert (file.variables["O_C"].longname, file.variables["Org"].units) == ("O:C", "ug/m3")
    assert "uncalibrated" in " ".join(file.specialComments) and "Pump" in file.specialComments[-1]
    export(turn_of_year, icartt=path, average=3600)
    assert icartt.Dataset(path).data[:]["Org"] == pytest.approx([3.5, 9.5, 17, 28.5, 33.5, 39.5])


def test_icartt_names_any_ion_and_keeps_them_apart(tmp_path):
    labels = ["O2+", "O2++", 'é,"x 39.962', "flags 28.0056", "2" + "long" * 10 + " 18.01"]
    archive = record(tmp_path / "a", "generic", acsm(), 3, ions={"list": labels})
    export(archive, icartt=tmp_path / "a.ict")
    file = icartt.Dataset(tmp_path / "a.ict")
    names = list(file.variables)[5::4]
    assert all(re.fullmatch(r"[A-Za-z]\w{0,30}", name, re.ASCII) for name in file.variables) and len(names) == 5
    assert [float(file.data.data[name]) for name in names] == pytest.approx(
        archived(archive, "species/value")[0], rel=1e-6
    )


def test_igor_text_has_the_valid_spectra_with_errors_above_zero(turn_of_year, tmp_path):
    export(turn_of_year, itx=tmp_path / "pmf.itx")
    waves = {wave.name: wave.data for wave in read_itx(tmp_path / "pmf.itx")}
    assert list(waves) == ["Org_Specs", "OrgSpecs_err", "amus", "acsm_utc_time"]
    assert waves["Org_Specs"].sum(axis=1) == pytest.approx(VALID, rel=1e-3)
    assert waves["OrgSpecs_err"].shape == (VALID.size, waves["amus"].size) and waves["OrgSpecs_err"].min() > 0
    assert waves["acsm_utc_time"][11] == (120 * 365 + 30) * 86400 - 600
    at_44 = archived(turn_of_year, "species/organic_spectrum")[0, 43]
    assert waves["Org_Specs"][0, waves["amus"] == 44] == pytest.approx(at_44, rel=1e-6)


def test_igor_text_says_what_it_leaves_out_for_pmf(tmp_path, caplog):
    records = []
    for k in range(12):
        one = interval(NEW_YEAR + 600 * k, 5.0)
        spectrum, sigma = one.extras["organic_spectrum"], one.extras["organic_spectrum_sigma"].copy()
        systematic = np.zeros_like(sigma)
        spectrum[[99, 100] + [54] * (k == 3)] = np.nan
        sigma[42] = k / 100
        changed = {"organic_spectrum_sigma": sigma, "organic_spectrum_systematic_sigma": systematic}
        records.append(replace(one, extras=one.extras | changed))
    export(write(tmp_path / "a", records), itx=tmp_path / "pmf.itx")
    matrix, errors, mz, _ = (wave.data for wave in read_itx(tmp_path / "pmf.itx"))
    assert len(matrix) == 11 and np.isfinite(matrix).all() and 55 in mz and 100 not in mz
    assert errors[:3, mz == 43].ravel() == pytest.approx([0.01, 0.01, 0.02])
    assert all(words in caplog.text for words in ("m/z 100 to 101", "1 of 12 rows", "1 errors of zero"))


def test_each_format_records_what_was_applied_as_text(tmp_path):
    selection = Selection(Archive(ROOT / "tests/stored/archive-1"), applied=[AWKWARD])
    writers = {
        "a.csv": Export(selection, "species", None),
        "a.ict": IcarttFile(selection, Metadata(), "a.ict", None, NEW_YEAR),
        "a.itx": IgorFile(selection, None),
    }
    for name, writer in writers.items():
        with (tmp_path / name).open("w", encoding="utf-8", newline="") as file:
            assert writer.write(file) == 1
    [row] = csv.DictReader((tmp_path / "a.csv").read_text(encoding="utf-8").splitlines())
    assert row["applied"] == """'=Pump, "new"; ö END <b>\\"""
    assert icartt.Dataset(tmp_path / "a.ict").specialComments[0] == 'Applied: =Pump, "new"; o END <b>\\'
    assert r'X Note Org_Specs, "Applied: =Pump, \"new\"; o END <b>\\"' in (tmp_path / "a.itx").read_text().splitlines()
    assert len(read_itx(tmp_path / "a.itx")) == 4


def test_csv_names_the_flags_and_marks_the_logbooks_periods(turn_of_year, tmp_path):
    rows = as_csv(turn_of_year, tmp_path)
    assert list(rows[0])[5:8] == ["category", "Org (ug/m3)", "Org_sigma"]
    assert [k for k, row in enumerate(rows) if row["invalid"] == "1"] == [12, 13, 14]
    assert (rows[12]["flag_names"], rows[12]["Org (ug/m3)"], rows[12]["logbook"][:7]) == ("invalid", "13", "'=Pump,")
    assert (rows[20]["flags"], rows[20]["flag_names"], rows[20]["note"]) == ("16", "retuned", "a, b; c")
    hour = as_csv(turn_of_year, tmp_path, average=3600)[2]
    assert (hour["Org (ug/m3)"], hour["invalid"], hour["flag_names"]) == ("17", "0", "partial_interval")
    assert hour["note"] == "3 of 6 intervals are invalid, and left out"


def test_an_open_period_gets_a_warning_and_empty_means(tmp_path, caplog):
    flags = np.full(interval(0, 1.0).value.size, IonFlag.POOR_FIT | IonFlag.SATURATED)
    archive = write(tmp_path / "a", [interval(NEW_YEAR + 600 * k, 2.0, value_flags=flags) for k in range(4)])
    add_note(archive, Note("filament", NEW_YEAR + 1200, None, invalid=True))
    first, second = as_csv(archive, tmp_path, average=1200)
    assert (first["Org (ug/m3)"], first["Org_flag_names"]) == ("2", "poor_fit saturated")
    assert (second["Org (ug/m3)"], second["Org_sigma"], second["invalid"]) == ("", "", "1")
    assert "'filament' is still open, so everything from 2024-01-01 00:20" in caplog.text


def test_a_damaged_logbook_shows_in_the_status_and_stops_a_delivery(turn_of_year, tmp_path, capsys):
    archive = shutil.copytree(turn_of_year, tmp_path / "all" / "2024")
    with (archive / "logbook.jsonl").open("a") as file:
        file.write("pump off\n")
    for option in ("csv", "itx"):
        with pytest.raises(typer.Exit):
            export(archive.parent, **{option: tmp_path / option})
        assert "line 2" in capsys.readouterr().err
    assert (tmp_path / "csv").exists() and not (tmp_path / "itx").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "one of --csv"),
        ({"ions": True, "itx": ROOT}, "for --csv"),
        ({"ebas": ROOT}, "needs --level"),
        ({"icartt": ROOT, "average": 900}, "multiple"),
    ],
)
def test_options_that_do_not_fit_are_refused(turn_of_year, options, words):
    with pytest.raises(UserError, match=words):
        export(turn_of_year, **options)
