import csv

import h5py
import numpy as np
import openpyxl
import pytest
from rig import tofstream

from tofstream.analysis.profiles import DEFAULT_FRAGMENTATION_TABLE
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.station.station import make_station

ELECTRON_TH = 0.00055


def listed(path, profile="ptr", **keys):
    return make_station({"ions": {"file": str(path), **keys}}, profile).method.ions


@pytest.fixture
def typed(tmp_path):
    def saved(text, encoding="utf-8"):
        (tmp_path / "ions.csv").write_bytes(text.encode(encoding))
        return tmp_path / "ions.csv"

    return saved


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("quote", "line 2: an open quote"),
        ("zero", r"write C3H7O\+"),
        ("mz", r"69\.0335 is not the m/z of C5H9\+"),
        ("count", "line 3: 'C9999"),
    ],
)
def test_the_slips_of_the_cases_are_named(cases, name, words):
    with pytest.raises(UserError, match=words):
        listed(cases / "odd-inputs" / f"ions-{name}.csv")


def test_the_odd_but_clear_cases_are_read(cases, caplog):
    assert listed(cases / "odd-inputs/ions-column.csv")[0].rate_constant == 3.25e-9 and not caplog.text
    assert [ion.name for ion in listed(cases / "odd-inputs/ions-cyrillic.csv")] == ["ацетон", "бензол"]
    assert "save it as UTF-8" in caplog.text


@pytest.mark.parametrize(
    ("slip", "meant"),
    [("H30+", "H3O+"), ("N03-", "NO3-"), ("C02+", "CO2+"), ("N0+", "NO+"), ("C1OH17+", "C10H17+"), ("N20+", "N2O+")],
)
def test_a_zero_for_the_letter_is_caught_wherever_a_formula_stands(slip, meant):
    for sections in ({"ions": {"list": [slip]}}, {"chemistry": {"source_ions": [slip]}}):
        with pytest.raises(UserError) as raised:
            make_station(sections, "ptr")
        assert str(raised.value).endswith(f"write {meant}")


def test_formulas_with_true_zeros_pass():
    labels = ["C10H20+", "C20H40O+", "C60+", "H41O20+", "C03H07O01+", "C4H10+", "(NH3)10H+", "C10H31O5Si5+"]
    assert [ion.label for ion in make_station({"ions": {"list": labels}}, "ptr").method.ions] == labels


def test_a_slip_in_a_species_is_caught_and_an_idle_one_is_named(tmp_path, caplog):
    table = DEFAULT_FRAGMENTATION_TABLE.read_text(encoding="utf-8")
    settings = {"aerosol": {"fragmentation_table": str(tmp_path / "table.csv")}}
    (tmp_path / "table.csv").write_text(table.replace("\nNO3,46", "\nN03,46"), encoding="utf-8")
    with pytest.raises(UserError, match="write NO3"):
        make_station(settings, "acsm")
    assert not caplog.text
    (tmp_path / "table.csv").write_text(table.replace("\nNO3,46", "\nNO33,46"), encoding="utf-8")
    make_station(settings, "acsm")
    assert "'no33' count for no published species; the nearest is NO3" in caplog.text


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("k", "3.25"),
        ("k_rate (1e-9 cm3/s)", "3.25"),
        ("k [cm³ s⁻¹]", "3.25×10⁻⁹"),
        ("Rate constant (m3/s)", "3.25e-15"),
    ],
)
def test_usual_spellings_and_units(typed, caplog, heading, cell):
    [ion] = listed(typed(f"Formula,{heading},Sensitivity (cps/pptv)\nC3H7O+,{cell},0.5"))
    assert (ion.rate_constant, ion.sensitivity) == pytest.approx((3.25e-9, 500), abs=0) and not caplog.text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ion,rate_constnt\nC3H7O+,3e-9", "'rate_constnt' is not used; the nearest known one is rate_constant"),
        ("ion,formula\nC3H7O+,C3H6O", "'formula' is not used, since another gives ion"),
        ("ion,exact mass\nC3H7O+,58.0419", "exact mass of 58.0419 is not used"),
        ("ion,sensitivity (mV)\nC3H7O+,3", "unit of 'sensitivity (mV)' is not known"),
        ("ion,name\nC3H7O+,acetone\n(C3H6O)H+,propanal", "merged: '(C3H6O)H+' with 'C3H7O+'"),
        ("C5H9+\nion\nC3H7O+", "'C5H9+' is left out"),
        ('ion,name\nC3H7O+,"acetone\nC5H9+,isoprene"', "runs over 2 lines"),
        ("ion,mz\nC3H7O+,59.049\nTotal,59.049", "totals"),
    ],
)
def test_what_is_left_out_is_said(typed, caplog, text, words):
    assert [ion.label for ion in listed(typed(text))] == ["C3H7O+"] and words in caplog.text


def test_a_file_may_name_its_code_page(typed, caplog):
    assert listed(typed("# encoding: cp1250\nion,name\nC3H7O+,čpavek", "cp1250"))[0].name == "čpavek"
    assert not caplog.text


def test_every_peak_of_a_tofware_list_is_fitted_at_its_mz(samples, caplog):
    path = samples / "tofware_peaklist_iodide.txt"
    with path.open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    # Beside a formula, Tofware leaves out the electron.
    expected = {round(float(row["x0"]) + ELECTRON_TH * ("unknown" not in row["ion"]), 5) for row in rows}
    for profile in ("iodide", "generic"):
        assert sorted(ion.mz for ion in listed(path, profile, polarity="-")) == pytest.approx(
            sorted(expected), abs=1e-4
        )
    assert {message.partition(": ")[2][:24] for message in caplog.messages} == {"repeated ions are merged"}


def test_a_repeated_ion_keeps_the_unit_of_its_sensitivity(typed):
    [ion] = listed(typed("ion,name,sensitivity (ncps/ppb)\nC3H7O+,propanal,\nC3H7O+,acetone,25"))
    assert (ion.name, ion.sensitivity, ion.is_normalised) == ("propanal, acetone", 25, True)


def test_a_vendors_mz_counts_for_more_than_its_formula(typed, caplog):
    ions = listed(typed("index\tfit\tion\tx0\n0\t1\tC3H6O\t59.0491\n1\t0\tC5H9\t69.0704\n2\t1\tC6H7+\t79.0548"))
    assert [ion.mz for ion in ions] == pytest.approx([59.0491, 79.0548 - ELECTRON_TH], abs=5e-5)
    assert "fitted at the list's 59.0491" in caplog.text and "fit is 0: 'C5H9'" in caplog.text


def test_the_peak_table_of_an_instruments_file(samples, tmp_path, caplog):
    with h5py.File(samples / "Control1.h5") as file:
        table = file["PeakData/PeakTable"][...]
    mz = np.array([ion.mz for ion in listed(samples / "Control1.h5")])
    lost = table[np.abs(table["mass"][:, None] - mz).min(axis=1) > 0.002]
    assert 0 < lost.size < 10 and "windows over whole masses" in caplog.text
    assert all(row["mass"] % 1 == 0 or row[3] - row[2] > 1.5 for row in lost)
    with pytest.raises(UserError, match="only windows"):
        listed(samples / "V3_15s.h5")

    with h5py.File(tmp_path / "ionicon.h5", "w") as file:
        info = [["0", "1"], ["(C3H6O)H+", "furan"], ["59.0491", "69.0335"], ["59.02", "69.01"], ["59.08", "69.05"]]
        file["TRACEdata/TraceInfo"] = np.array(info, "S")
    ions = listed(tmp_path / "ionicon.h5")
    assert [(ion.label, round(ion.mz, 4)) for ion in ions] == [("(C3H6O)H+", 59.0491), ("furan", 69.0335)]


def test_a_workbook(tmp_path, caplog):
    book = openpyxl.Workbook()
    book.active.append(["How we made this list"])
    sheet = book.create_sheet("ions")
    for row in (["Ion", "Name", "sensitivity"], ["C3H7O+", "ацетон", 1.255], [], ["C5H9+", None, 800]):
        sheet.append(row)
    book.save(tmp_path / "ions.xlsx")
    ions = listed(tmp_path / "ions.xlsx")
    assert [(ion.name, ion.sensitivity) for ion in ions] == [("ацетон", 1.255), ("isoprene", 800)]
    assert "sheet 'Sheet': not read" in caplog.text
    for cell in ("=2*400", "#DIV/0!"):
        sheet["C4"] = cell
        book.save(tmp_path / "ions.xlsx")
        with pytest.raises(UserError, match="sheet 'ions', row 4: sensitivity"):
            listed(tmp_path / "ions.xlsx")


def test_validate_says_what_it_understood_and_starts_nothing(typed, tmp_path):
    typed("ion,k_rate,colour\nC3H7O+,3.25e-9,red\nC5H9+,,")
    station = tmp_path / "station.toml"
    station.write_text('instrument.profile = "ptr"\nions.file = "ions.csv"\nspecies.interval = 10')
    done = tofstream("validate", station)
    assert done.returncode == 0 and "warning" in done.stderr and "'colour'" in done.stderr
    for words in ("59.04914", "k = 3.25e-09", "species.interval = 10", "2e-09 cm3/s is assumed for 1 of"):
        assert words in done.stdout
    assert sorted(path.name for path in tmp_path.iterdir()) == ["ions.csv", "station.toml"]
    station.write_text('instrument.profile = "ptr"\nalerts.species = { acetone = 5 }')
    done = tofstream("validate", station)
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1 and "alerts.species" in done.stderr
