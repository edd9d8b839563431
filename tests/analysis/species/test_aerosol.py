from dataclasses import replace

import numpy as np
import pytest
from aerosol import FILTERED, TRUTH, elemental_ratios, measured_organics, mode_nm, run_acsm, run_ams, species
from workloads import analysis_for, simulate

from tofstream.analysis.intake.states import StateLabeller
from tofstream.analysis.species.aerosol.corrections import composition_dependent_efficiency, micrograms_per_rate
from tofstream.analysis.species.aerosol.size import flight_seconds
from tofstream.analysis.species.quantifier import Quantities
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.records import Flag, Route, Spectrum, State
from tofstream.analysis.vocabulary.settings import AerosolSettings, SizeSettings, StateSettings
from tofstream.simulator.aerosol import AerosolInlet, acsm
from tofstream.simulator.ams import table_3_3_velocity

EXPECTED = np.array(list(TRUTH.values()))
# Ten-second spectra make long runs cheap.
QUICK = {"duration": 10.0, "inlet": AerosolInlet(transition_seconds=0.0)}


def test_all_five_species_of_a_measured_aerosol(samples):
    run = run_acsm(TRUTH, 1, inlet=AerosolInlet(organics=measured_organics(samples)))
    assert species(run)[0] == pytest.approx(EXPECTED, rel=0.1) and run.intervals[0].flags == 0
    assert species(run, quantity="route")[0].tolist() == [Route.FITTED] * 3 + [Route.TABLE, Route.FITTED]
    # From the sticks: the shares of CO2+ and C3H5O+, and the ratios that the parameterisations give.
    assert species(run, ["f44", "HOA_constant"])[0] == pytest.approx([0.0862, 0.003 / 0.0862], abs=0.006)
    assert species(run, ["O:C", "H:C"])[0] == pytest.approx([0.460, 1.608], abs=0.015)
    assert run.intervals[0].extras["organic_spectrum"].sum() == pytest.approx(species(run)[0, 0], rel=1e-4)


def test_fitted_nitrate_is_nearer_the_truth_where_organics_interfere():
    inlet = AerosolInlet(organics={"CH2O+": 0.02, "CHO+": 0.05, "C2H3O+": 0.5, "C3H7+": 0.4}, transition_seconds=0.0)
    run = run_acsm(TRUTH | {"Org": 20.0, "NO3": 1.0}, 1, duration=10.0, inlet=inlet)
    table, fitted = (species(run, ["NO3"], quantity)[0, 0] for quantity in ("table_value", "fitted_value"))
    assert table > 1.3 and fitted == pytest.approx(1, abs=0.12)


def test_the_routes_agree_on_clean_salts():
    run = run_acsm(TRUTH | {"Org": 0.0, "NO3": 20.0, "SO4": 20.0, "NH4": 13.0, "Chl": 3.0}, 1, **QUICK)
    assert species(run, quantity="fitted_value")[0, 1:] == pytest.approx(
        species(run, quantity="table_value")[0, 1:], rel=0.02
    )


def test_filtered_air_is_zero_and_the_detection_limits_match_the_scatter():
    run = run_acsm(FILTERED, 100, interval=80, **QUICK)
    values, scatter = species(run), species(run).std(axis=0)
    assert (np.abs(values.mean(axis=0)) < 3.5 * scatter / 10).all() and (values.min(axis=0) < 0).all()
    assert species(run, quantity="sigma").mean(axis=0) == pytest.approx(scatter, rel=0.3)
    assert species(run, quantity="detection_limit").mean(axis=0) == pytest.approx(3 * scatter, rel=0.3)
    counting, observed = (
        np.nanmean(species(run, quantity=f"detection_limit_{kind}")[30:], axis=0) for kind in ("counting", "observed")
    )
    assert observed == pytest.approx(counting, rel=0.4) and (counting < 3 * scatter).all()
    assert np.isnan(species(run, ["f44", "O:C"])).mean() > 0.95


def test_the_air_beam_corrects_a_loss_of_gain():
    fresh, aged, uncorrected = (
        species(run_acsm(TRUTH, 1, aerosol=aerosol, gain=lambda seconds, gain=gain: gain, **QUICK))[0]
        for gain, aerosol in ((1.0, {"airbeam_reference": 1.009e5}), (0.7, {"airbeam_reference": 1.009e5}), (0.7, {}))
    )
    assert aged == pytest.approx(fresh, rel=0.02) and uncorrected == pytest.approx(0.7 * fresh, rel=0.02)


def test_the_conversion_follows_hings():
    def factor(airbeam=1e5, aux=None, **settings):
        result = Quantities(0)
        per_rate = micrograms_per_rate(result, AerosolSettings(**settings), 200, Uncertain.of(airbeam), aux or {})
        return float(per_rate.value), result.flags

    assert factor() == (pytest.approx(1 / 280), Flag.UNCALIBRATED)
    assert factor(ionisation_efficiency=1e-6)[0] == pytest.approx(1e12 * 62 / (1e-6 * 1.4 * 6.022e23), rel=1e-4)
    assert factor(ionisation_efficiency=200, flow_trace="q", aux={"q": 1.0}) == (pytest.approx(1 / 200), 0)
    assert Flag.MISSING_INPUT in factor(flow_trace="q")[1]
    # Thinner air lowers the air beam, but is no fault of the detector.
    thin = factor(8e4, {"p": 800}, airbeam_reference=1e5, pressure_trace="p", reference_pressure=1000)
    assert thin[0] == pytest.approx(1 / 280)
    assert Flag.AIRBEAM_ABNORMAL in factor(1e4, airbeam_reference=1e5)[1] and np.isnan(
        factor(0, airbeam_reference=1e5)[0]
    )


@pytest.mark.parametrize(
    ("org_no3_so4_nh4", "humidity", "expected"),
    [
        ((0, 6.2, 0, 1.8), 0, 1.0),
        ((4, 12.4, 0, 3.6), 0, 0.0833 + 0.9167 * 0.8),
        ((5, 0, 9.6, 0.9), 0, 1 - 0.73 * 0.25),
        ((5, 0, 9.6, 3.6), 0, 0.5),
        ((0, 0.62, 0, 0.18), 0, 0.5),
        ((5, 0, 9.6, 3.6), 90, 0.75),
    ],
)
def test_composition_dependent_collection(org_no3_so4_nh4, humidity, expected):
    masses = dict(zip(TRUTH, (*org_no3_so4_nh4, 0), strict=True))
    assert composition_dependent_efficiency(masses, humidity) == pytest.approx(expected)


def test_pure_ammonium_nitrate_is_all_collected_and_piebers_co2_is_taken_off():
    inlet = AerosolInlet(organics={"CO2+": 1.0}, collection_efficiency=1.0, transition_seconds=0.0)
    # CO2+ at 3.4 % of the NO+ and NO2+ of 20 µg/m³.
    salt = FILTERED | {"NO3": 20.0, "NH4": 20 * 18 / 62, "Org": 0.034 * 20 * 1.1 * 0.952 / 1.4}
    plain, corrected = (
        run_acsm(salt, 1, inlet=inlet, duration=10.0, aerosol={"collection_efficiency": "composition", "pieber": b})
        for b in (0, 0.034)
    )
    assert species(plain, ["Org"])[0] > 1 and abs(species(corrected, ["Org"])[0]) < 0.2
    assert species(corrected, ["CE", "NO3", "ion_balance"])[0] == pytest.approx([1, 20, 1], rel=0.03)


def test_a_humidity_trace_that_never_comes_is_flagged():
    aerosol = {"collection_efficiency": "composition", "humidity_trace": "rh"}
    assert Flag.MISSING_INPUT in run_acsm(TRUTH, 1, interval=80, aerosol=aerosol, **QUICK).intervals[0].flags


def test_further_species_are_found_and_marked_as_nitrate_equivalent():
    inlet = AerosolInlet(organics={"Cu+": 0.3 * 0.6915, "K+": 0.3 * 0.9326, "C5H3+": 0.1}, transition_seconds=0.0)
    run = run_acsm(TRUTH | {"Org": 1.0}, 1, inlet=inlet, duration=10.0)
    assert species(run, ["Cu", "K"])[0] == pytest.approx([0.3 * 1.4, 0.3 * 1.4 / 2.9], rel=0.05)
    units = dict(zip(run.layout.species, run.layout.species_units, strict=True))
    assert (units["K"], units["Cu"], units["Org"]) == ("µg/m³", "µg/m³ nitrate-equivalent", "µg/m³")
    absent = ["SeaSalt", "MSA", "Zn", "As", "Se", "Sn", "Sb"]
    assert (np.abs(species(run, absent)) < 4 * species(run, absent, "sigma")).all()


def test_without_a_background_there_is_no_concentration():
    run = simulate(analysis_for("acsm"), acsm(), 15)
    assert Flag.NO_BACKGROUND in run.intervals[0].flags and np.isnan(run.intervals[0].value).all()
    assert (run.intervals[0].extras["actris_flag"] == 999).all()


def test_a_spectrum_that_ends_early_withholds_what_it_cannot_know():
    run = simulate(analysis_for("acsm"), acsm(), 40, change=lambda s: replace(s, samples=s.samples[:9000]))
    assert np.isnan(species(run)[0]).tolist() == [False, False, True, False, False]
    assert Flag.MISSING_IONS in run.intervals[0].flags


@pytest.mark.parametrize(
    ("quality", "code"),
    [
        ({}, 0),
        ({"airbeam": [2e5, 5e5]}, 659),
        ({"vaporiser_trace": "vaporiser_temperature", "vaporiser": [520, 580]}, 660),
    ],
)
def test_actris_flags_follow_the_stations_limits(quality, code):
    assert species(
        run_acsm(TRUTH, 1, interval=80, sections={"quality": quality}, **QUICK), quantity="actris_flag"
    ).tolist() == [[code] * 5]


@pytest.mark.parametrize(
    "state", [{"trace": "valve", "transition": 2}, {"pattern": [["sample", 20], ["background", 20]], "transition": 2}]
)
def test_the_state_can_come_from_a_trace_or_a_pattern(state):
    analysis = analysis_for("acsm", state=state, aerosol={"ionisation_efficiency": 200})
    run = simulate(analysis, replace(acsm(), duration=2.0), 50, change=lambda s: replace(s, state=State.SAMPLE))
    assert [row.state for row in run.rows[1:]] == [truth.moment.state for truth in run.truths[1:]]


def test_spectra_that_straddle_a_switch_or_lack_the_trace_are_left_out():
    def states(spectra, **settings):
        labeller = StateLabeller(StateSettings(**settings))
        return "".join(labeller.label(spectrum).state.name[0] for spectrum in spectra)

    spectra = [
        Spectrum("", k, 4.0 * k, 4.0, np.zeros(1), aux={"v": v}) for k, v in enumerate([5, 5, 2.5, 0, np.nan, 5])
    ]
    assert states(spectra, pattern=[("sample", 10), ("background", 10)]) == "SSTBBS"
    assert states(spectra, pattern=[("sample", 2), ("background", 1)], pattern_unit="spectra") == "SSBSSB"
    assert states(spectra, trace="v", sample_value=5) == "SSTBTS"


def test_elemental_analysis_of_the_measured_sticks(samples):
    assert elemental_ratios(samples) == pytest.approx([0.393, 1.360, 0.506, 1.507], rel=0.005)


def test_the_high_resolution_ams_gives_families_and_elemental_ratios(samples):
    run = run_ams(60, True, organics=measured_organics(samples))
    assert species(run)[0] == pytest.approx(EXPECTED, rel=0.03)
    assert species(run, [*TRUTH, "O:C"], "route").tolist() == [[Route.FITTED] * 6]
    assert species(run, ["O:C", "H:C"])[0] == pytest.approx([0.506, 1.507], rel=0.03)
    assert np.nansum(species(run, [name for name in run.layout.species if name.startswith("Org_")])) == pytest.approx(
        8, rel=0.03
    )


def test_the_compact_ams_finds_a_480_nm_mode_that_holds_the_whole_mass():
    run = run_ams(60, False)
    assert species(run)[0] == pytest.approx(EXPECTED, rel=0.1) and run.intervals[0].flags == 0
    assert [mode_nm(run, name=name) for name in ("Org", "NO3", "SO4")] == pytest.approx([480] * 3, rel=0.05)
    assert np.nansum(run.intervals[0].extras["size_distribution"], axis=1) / 30 == pytest.approx(
        species(run)[0], rel=1e-4
    )
    assert State.PTOF in {row.state for row in run.rows} and np.isnan(species(run, ["Org_CH"])).all()


def test_sizes_need_particles_and_say_when_they_are_uncalibrated():
    interval = run_ams(20, False, FILTERED, sections={"size": {}}).intervals[0]
    assert np.isnan(interval.extras["size_distribution"]).all() and Flag.SIZE_UNCALIBRATED in interval.flags


def test_flight_times_follow_the_pressure():
    diameters = np.array([100.0, 500.0])
    # Hings's Table 3.5 at 800 hPa.
    at_800 = {"pressure": 800, "v_large": 16.29, "v_gas": 610.49, "d_star": 6.95}
    speed_800 = 16.29 + (610.49 - 16.29) / (1 + np.sqrt(diameters / 6.95))
    at_1000 = {"pressure": 1000, "v_large": 22.01, "v_gas": 686, "d_star": 5.41}
    assert 0.395 / flight_seconds(SizeSettings(), diameters, 800) == pytest.approx(speed_800, rel=0.03)
    both = SizeSettings(curves=[at_1000, at_800])
    assert 0.395 / flight_seconds(both, diameters, 800) == pytest.approx(speed_800)
    assert 0.395 / flight_seconds(both, diameters, 900) == pytest.approx(
        (speed_800 + table_3_3_velocity(diameters)) / 2, rel=0.02
    )


@pytest.mark.parametrize(
    "changes", [{"shape": "ringing"}, {"bins": 7000, "calibration": (500.0, -300.0, 0.5)}], ids=["ringing", "narrow"]
)
def test_the_air_beam_is_right_whatever_the_shape(changes):
    run = run_acsm(TRUTH, 2, aerosol={"airbeam_reference": 1.009e5}, **QUICK, **changes)
    assert species(run, ["airbeam"]) == pytest.approx(1.009e5, rel=0.01)
    assert species(run)[1] == pytest.approx(EXPECTED, rel=0.1)


def test_a_change_of_gain_between_sample_and_background_is_corrected_or_flagged():
    inlet = AerosolInlet(half_cycle_seconds=300.0, transition_seconds=0.0)
    steady, stepped, unreferenced = (
        run_acsm(
            TRUTH,
            1,
            duration=10.0,
            inlet=inlet,
            aerosol=aerosol,
            gain=lambda seconds, late=late: 1 if seconds < 300 else late,
        )
        for late, aerosol in ((1.0, {"airbeam_reference": 1.009e5}), (0.7, {"airbeam_reference": 1.009e5}), (0.7, {}))
    )
    assert species(stepped) == pytest.approx(species(steady), rel=0.02)
    assert Flag.AIRBEAM_ABNORMAL in unreferenced.intervals[0].flags


def test_neither_an_arc_nor_a_tripped_voltage_spoils_the_values():
    random = np.random.default_rng(0)

    def spoil(spectrum):
        arc = random.poisson(300, spectrum.samples.size) if spectrum.seq == 21 else 0
        return replace(spectrum, samples=(spectrum.samples + arc) * (not 130 <= spectrum.seq < 140))

    instrument = replace(acsm(AerosolInlet(lambda seconds: TRUTH, transition_seconds=0.0)), duration=10.0)
    # The two routes have different limits, so the choice between them is not left to the noise.
    clean, spoiled = (
        simulate(analysis_for("acsm", aerosol={"route": "fitted"}), instrument, 180, change=change)
        for change in (lambda s: s, spoil)
    )
    assert species(spoiled)[2] == pytest.approx(EXPECTED, rel=0.06) and spoiled.intervals[2].sample_seconds < 300
    assert species(spoiled, quantity="detection_limit")[1] == pytest.approx(
        species(clean, quantity="detection_limit")[1], rel=0.15
    )
