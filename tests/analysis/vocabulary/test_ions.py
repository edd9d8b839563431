import numpy as np
import pytest

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.isotopes import tie_isotopes
from tofstream.station.station import make_station


@pytest.mark.parametrize(
    ("label", "mz"),
    [
        ("CH3SO2+", 78.984825),  # Timonen's Table 2
        ("HSO2+", 64.969177),
        ("HSO4-", 96.960103),  # 1.007825 + 31.972071 + 4 * 15.994915 + 0.000549
        ("Ar++", 19.980643),  # (39.962383 - 2 * 0.000549) / 2
        ("[13C]O2+", 44.992636),
        ("unknown 59.049", 59.049),
    ],
)
def test_mass_includes_the_electron(label, mz):
    assert parse_ion(label).mz == pytest.approx(mz, abs=3e-6)


@pytest.mark.parametrize(
    ("label", "plain"),
    [
        ("(C3H6O)H+", "C3H7O+"),
        ("C3H7O", "C3H7O+"),
        ("C₃H₇O⁺", "C3H7O+"),
        ("j13CO2", "[13C]O2+"),
        ("j13Cj18O", "[13C][18O]+"),
        ("H2j18O", "H2[18O]+"),
        ("CO2plus2", "CO2++"),
        ("Ar+2", "Ar++"),
        ("184W+", "W+"),
        ("C3 H7 O +", "C3H7O+"),
        ("C 10 H 17+", "C10H17+"),
        ("C3H7O+ 59.049", "C3H7O+"),
    ],
)
def test_other_spellings_mean_the_same_and_keep_their_label(label, plain):
    assert parse_ion(label).identity == parse_ion(plain).identity
    assert parse_ion(label).label == label


@pytest.mark.parametrize(
    "label",
    [
        "",
        "acetone",
        "Xx+",
        "C3(H7+",
        "[999C]+",
        "C+-",
        "C0+",
        "C99999999999+",
        "=1+1",
        "x 0.0",
        "H3 18O+",
        "CO2 2+",
        "NO 30",
        "C3H6O 59",
        "C2 2 H 17",
    ],
)
def test_nonsense_is_refused(label):
    with pytest.raises(UserError):
        parse_ion(label)


def test_a_molecule_given_with_its_ions_mass_is_refused():
    with pytest.raises(UserError, match="formula of the ion"):
        parse_ion("C3H6O", mz=59.049)


def test_a_label_at_the_mass_of_a_calibrant_or_a_primary_ion_is_that_ion():
    labels = ["acetone 59.049", "primary 21.02", "beside 59.055", "C7H9+"]
    method = make_station({"ions": {"list": labels}, "calibration": {"ions": ["C3H7O+", "x 93.070"]}}, "ptr").method
    assert [ion.label for ion in method.ions] == labels and method.ions[2].mz == 59.055
    assert method.calibrant_index.tolist() == [0, 3] and method.index_of("H3[18O]+") == 1


def ties(*labels):
    table = tie_isotopes([parse_ion(label) for label in labels])
    return np.bincount(np.round(table.tied_mz).astype(int), table.tied_ratio, 300)


def test_isotope_ratios_follow_natural_abundance():
    assert ties("Br2+")[[160, 162]] == pytest.approx([2 * 49.31 / 50.69, (49.31 / 50.69) ** 2], rel=1e-3)
    assert ties("[184W]+")[[182, 183, 186]] == pytest.approx(np.array([26.50, 14.31, 28.43]) / 30.64, rel=1e-3)
    assert ties("C10H17+")[138] == pytest.approx(10 * 1.07 / 98.93 + 17 * 0.000115, rel=1e-3)


def test_a_listed_isotopologue_is_not_tied_as_well():
    assert ties("CO2+", "[13C]O2+")[45] == pytest.approx(2 * 0.00038, rel=0.01)
    assert ties("H3[18O]+")[19] == 0
