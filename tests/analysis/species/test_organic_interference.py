"""Organic ions that lie under the inorganic ions and the markers."""

import numpy as np
import pytest
from aerosol_flaws.organics import TRUTH, readings, run
from workloads import analyse

from tofstream.analysis.analyser import make_analyser
from tofstream.analysis.profiles import profile_defaults
from tofstream.analysis.species.aerosol.guesses import GUESSED_MZ, SPREAD, guess_errors
from tofstream.analysis.species.aerosol.neighbours import leak_into_first, possible_organics
from tofstream.analysis.species.aerosol.routes import Routes
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import Route
from tofstream.simulator.aerosol import urban_organics
from tofstream.sources.files.tofwerk import TofwerkFile
from tofstream.station.station import load_station, make_station

AMINES = {"CH4N+": 0.04}
FURANS = {"C5H4O2+": 0.005, "C5H5O2+": 0.012, "C5H6O2+": 0.007, "CH2O2+": 0.008}
# Of 12 µg/m³ of organics with an RIE of 1.4, these shares are 0.84 µg/m³ nitrate-equivalent.
MSA = {"CH2SO2+": 0.015, "CH3SO2+": 0.025, "CH4SO3+": 0.01}


def urban_with(more):
    """The urban spectrum, with these shares of the signal given to further ions."""
    pattern = {ion: share * (1 - sum(more.values())) for ion, share in urban_organics().items()}
    return pattern | {ion: pattern.get(ion, 0.0) + share for ion, share in more.items()}


def silent_errors(found):
    return {name: str(reading) for name, reading in found.items() if reading.is_silent_error}


def good(found):
    return {name for name in TRUTH if found[name].is_good}


@pytest.mark.parametrize("name", ["nitrogen-at-30", "wood-smoke", "false-msa", "low-resolution"])
def test_the_cases_have_no_silent_error(cases, name):
    analysis = make_analyser(load_station(cases / name / "station.toml").method)
    with TofwerkFile(cases / name / "raw.h5") as file:
        spectra = list(file)
    analysis.preview(spectra)
    found = readings(analyse(analysis, spectra))
    assert not silent_errors(found)
    assert good(found) >= ({"SO4", "Chl"} if name == "low-resolution" else set(TRUTH))


@pytest.mark.parametrize("resolving_power", [500, 2000])
def test_amines_do_not_pass_for_nitrate_nor_furans_for_msa(resolving_power):
    found = readings(run(urban_with(AMINES | FURANS), resolving_power))
    assert good(found) == set(TRUTH) and not silent_errors(found)
    assert abs(found["MSA"].value) < 3 * found["MSA"].sigma


def test_nitrate_that_cannot_be_separated_says_so_even_in_an_unusual_aerosol():
    found = readings(run(urban_with(FURANS | {"CH4N+": 0.2}), 270))
    assert not silent_errors(found) and good(found) >= {"SO4", "NH4", "Chl"}
    assert found["NO3"].sigma > 0.07


def test_the_tables_error_covers_its_guess_and_flags_what_it_leaves_imprecise():
    by_table = run(urban_with(AMINES), 500, aerosol={"ionisation_efficiency": 200, "route": "table"})
    nitrate = readings(by_table)["NO3"]
    # The amines are 4 % of 12 µg/m³, and the RIEs are 1.4 and 1.1.
    assert nitrate.value - TRUTH["NO3"] > 0.04 * 12 * 1.4 / 1.1
    assert nitrate.is_flagged and nitrate.value - TRUTH["NO3"] < 2 * nitrate.sigma
    assert by_table.intervals[-1].extras["route"][1] == Route.TABLE


def test_ions_that_a_list_lacks_widen_the_errors_of_their_neighbours():
    short = [ion for ion in profile_defaults("acsm")["ions"]["list"] if ion not in AMINES | FURANS]
    found = readings(run(urban_with(AMINES | FURANS), 500, ions={"list": short}, peaks={"guests": False}))
    assert not silent_errors(found) and found["MSA"].is_flagged


def test_a_marker_that_stands_clear_of_the_organics_is_unflagged():
    truth = TRUTH | {"MSA": 12 * 1.4 * sum(MSA.values())}
    assert readings(run(urban_with(FURANS | MSA), 500), truth)["MSA"].is_good


def test_the_leak_is_that_of_a_least_squares_fit():
    fitted_mz = np.array([29.9974, 30.0100, 30.0464])
    unlisted_mz = np.array([30.0100, 30.0338])
    mz = np.linspace(29.7, 30.3, 601)
    peaks = np.exp(-4 * np.log(2) * (np.subtract.outer(mz, [*fitted_mz, *unlisted_mz]) / 0.06) ** 2)
    expected = np.linalg.lstsq(peaks[:, :3], peaks[:, 3:])[0][0]
    assert leak_into_first(fitted_mz, unlisted_mz, 0.06) == pytest.approx(expected, abs=1e-3)
    assert expected[0] == pytest.approx(0, abs=1e-9) and expected[1] < -0.3


def test_the_possible_organics_at_a_mass():
    mz, chance = possible_organics(30)
    assert sorted(mz) == pytest.approx([parse_ion(ion).mz for ion in ("CH2O+", "CH4N+", "C2H6+")])
    assert chance.sum() == pytest.approx(1) and not possible_organics(23)[0].size


@pytest.mark.parametrize(
    ("measured", "fitted", "fit_sigma", "expected"),
    [(500, 0, 50, 1000 * SPREAD[30]), (5, 0, 50, 5), (500, 130, 50, 120)],
    ids=["usual", "little signal", "unusual"],
)
def test_the_error_of_a_guess(measured, fitted, fit_sigma, expected):
    ones = np.ones(GUESSED_MZ.size)
    errors = guess_errors(1000 * ones, 0 * ones, measured * ones, Uncertain.of(fitted * ones, fit_sigma**2))
    assert errors.systematic_sigma[GUESSED_MZ == 30] == pytest.approx(expected)


@pytest.mark.parametrize(("mz", "species", "ion"), [(30, "NO3", "NO+"), (46, "NO3", "NO2+"), (36, "Chl", "HCl+")])
def test_what_a_wrong_guess_gives_to_the_organics_it_takes_from_the_other_species(mz, species, ion):
    routes = Routes(make_station({}, "acsm").method)
    error = routes.measured_signals + list(SPREAD).index(mz)
    by_table = routes.weights(frozenset()).spectra
    assert by_table["Org"][mz - 1][error] == -by_table[species][mz - 1][error] == pytest.approx(np.sqrt(28 / mz))
    assert not routes.weights(frozenset([ion])).totals[:, error].any()
