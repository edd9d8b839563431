from dataclasses import replace

import numpy as np
import pytest
from ptr_and_particles import counted, dead_time_recovery
from workloads import CALIBRANTS, analyse, analysis_for, simulate, steady

from tofstream.analysis.intake.signal import make_signal
from tofstream.analysis.species.gas import drift_tube
from tofstream.analysis.species.gas.primary_ions import Reagent
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Flag, IonFlag, State
from tofstream.analysis.vocabulary.settings import DigitizerSettings
from tofstream.simulator.ptr import H3O_MODE, TOWN_AIR_PPB, DriftTube, ptr
from tofstream.station.station import make_station

TUBE = DriftTube(lambda seconds: TOWN_AIR_PPB, is_zero_air=lambda seconds: 20 < seconds < 40)


def instrument(tube=TUBE, **changes):
    return replace(ptr(tube), duration=5.0, bins=110_000, **changes)


def of(run, ion, quantity="value", interval=0):
    return getattr(run.intervals[interval], quantity)[run.layout.species.index(ion)]


def test_the_formula_meets_holzingers_check_values():
    tube = drift_tube.DriftTube(600, 2.4, 323.15, 9.6, 2.8)
    found = tube.reaction_seconds, tube.molecules_per_cm3, tube.townsends, 1e-4 * tube.ppb_per_ratio(3e-9)
    assert found == pytest.approx((109.83e-6, 5.380e16, 116.2, 5.641), rel=5e-4)


def test_mixing_ratios_less_the_zero_air_are_right_within_their_errors():
    run = simulate(analysis_for("ptr"), instrument(), 12)
    blank_ppb = 3 * 1.2 * np.sqrt(300 * (1 / 20 + 1 / 40)) / TUBE.rates_per_ppb[TUBE.ions.index("C3H7O+")]
    misses = np.array([(of(run, ion) - ppb) / of(run, ion, "sigma") for ion, ppb in TOWN_AIR_PPB.items()])
    assert np.abs(misses).max() < 4.5 and of(run, "C3H7O+") == pytest.approx(15, rel=0.02)
    assert run.intervals[0].flags == 0 and set(run.layout.species_units) == {"ppb"} and "H3O+" not in run.layout.species
    assert of(run, "C3H7O+", "detection_limit") == pytest.approx(blank_ppb, rel=0.15)
    assert abs(of(run, "NH4+")) < 4 * of(run, "NH4+", "sigma")
    assert dict(zip(run.layout.ions, run.layout.ion_names, strict=True))["C3H7O+"] == "acetone"


def test_what_is_missing_is_named_and_a_sensitivity_does_without_it(tmp_path):
    (tmp_path / "ions.csv").write_text("ion,sensitivity,rate constant,name\nC3H7O+,500,,propanone\nC7H9+,,4e-9,\n")
    ions = {"file": str(tmp_path / "ions.csv")}

    def run_with(**settings):
        return simulate(
            analysis_for("ptr", ions=ions, ptr=settings),
            instrument(transmission=None),
            12,
            change=lambda s: replace(s, aux={}),
        )

    run = run_with(drift_voltage=600)
    assert (
        Flag.MISSING_INPUT in run.intervals[0].flags
        and np.isnan(of(run, "C7H9+"))
        and np.isfinite(run.intervals[0].ion_rate).all()
    )
    assert all(key in run.intervals[0].note for key in ("drift_pressure", "drift_temperature", "transmission"))
    assert of(run, "C3H7O+") == pytest.approx(15 * TUBE.rates_per_ppb[TUBE.ions.index("C3H7O+")] / 500, rel=0.01)
    supplied = run_with(drift_voltage=600, drift_pressure=2.4, drift_temperature=60, transmission=ptr().transmission)
    assert of(supplied, "C7H9+") == pytest.approx(1.3 / 2, rel=0.04) and not supplied.intervals[0].flags
    assert "no ppb" not in supplied.intervals[0].note


@pytest.mark.parametrize(("primary", "reagent"), [("NO+", Reagent.NO), ("O2+", Reagent.O2)])
def test_the_other_reagents_are_recognised(primary, reagent):
    source = {"H3O+": 2e4, "NO+": 3e4, "O2+": 3e4, "NO2+": 2e4, "C6H5I+": 900} | {primary: 2e6}
    tube = DriftTube(lambda seconds: {"C6H6+": 5.0, "C7H8+": 3.0}, source, (primary,), lambda seconds: False)
    for expected, flags in (("H3O+", Flag.UNCALIBRATED), (primary, 0)):
        run = simulate(analysis_for("ptr", ions={"list": ["C6H6+"]}, ptr={"reagent": expected}), instrument(tube), 12)
        assert run.intervals[0].extras["reagent"] == reagent and run.intervals[0].flags == flags | Flag.NO_BACKGROUND
        assert of(run, "C6H6+") == pytest.approx(5, rel=0.06)


@pytest.mark.parametrize(("lost_mz", "named"), [(21, "rare isotope"), (39, "ptr.clusters")])
def test_a_primary_ion_that_cannot_be_measured_is_named_and_not_replaced_by_an_impurity(lost_mz, named):
    p1, p2, _ = instrument().calibration
    low, high = (round(p1 * np.sqrt(lost_mz + side) + p2) for side in (-0.5, 0.5))
    run = simulate(
        analysis_for("ptr"), instrument(), 12, change=lambda s: replace(s, recorded=((0, low), (high, s.samples.size)))
    )
    assert Flag.MISSING_INPUT in run.intervals[0].flags and named in run.intervals[0].note
    assert np.isnan(of(run, "C3H7O+")) == (lost_mz == 21)


def test_an_interval_ends_when_the_category_changes():
    categories = [
        {"name": "zero air", "state": "background", "when": [{"trace": "zero_valve", "above": 0.5}]},
        {"name": "inlet A"},
    ]
    run = simulate(
        analysis_for("ptr", species={"categories": categories}),
        instrument(),
        12,
        change=lambda s: replace(s, state=State.SAMPLE),
    )
    assert [(i.time, i.duration, i.category) for i in run.intervals] == [
        (0, 20, "inlet A"),
        (20, 20, "zero air"),
        (40, 20, "inlet A"),
    ]
    assert run.intervals[2].flags == 0 and of(run, "C3H7O+", interval=2) == pytest.approx(15, rel=0.02)
    assert of(run, "C3H7O+") > 15.2 and Flag.NO_BACKGROUND in run.intervals[0].flags


def test_a_condition_on_an_ion_must_hold_for_three_spectra():
    categories = [{"name": "plume", "when": [{"ion": "C7H9+", "above": 300}]}]
    tube = DriftTube(lambda seconds: TOWN_AIR_PPB | {"C7H9+": 20 if 15 < seconds < 20 or seconds > 35 else 1}, H3O_MODE)
    run = simulate(analysis_for("ptr", species={"categories": categories}), instrument(tube), 12)
    assert [row.category for row in run.rows] == [""] * 9 + ["plume"] * 3
    assert [of(run, "C7H9+", interval=k) for k in (0, 1)] == pytest.approx([1, 20], rel=0.05)
    with pytest.raises(UserError, match="not on the ion list"):
        make_station({"species": {"categories": [{"name": "a", "when": [{"ion": "Au+", "above": 1}]}]}}, "ptr")


@pytest.mark.parametrize("ions_per_extraction", [0.1, 0.5, 1.5])
def test_dead_time_is_corrected(ions_per_extraction):
    uncorrected, corrected = dead_time_recovery(ions_per_extraction)
    assert corrected == pytest.approx(1, abs=0.01) and uncorrected < 0.96


def test_only_a_counter_is_corrected_and_only_with_what_that_needs():
    spectrum, _ = counted(1.0, 5000)
    assert make_signal(spectrum, DigitizerSettings()).samples.sum() == spectrum.samples.sum()
    assert (
        make_signal(replace(spectrum, extractions=None), DigitizerSettings(counting=True)).flags == Flag.MISSING_INPUT
    )


def test_a_counter_that_cannot_follow_flags_the_ion():
    rates = dict.fromkeys(CALIBRANTS, 2e3) | {"big 80.0": 1.9e4}
    spectra = [
        replace(spectrum, extractions=20_000)
        for (spectrum, _), _ in zip(steady(rates, pulse_height_spread=0.0).run(), range(3), strict=False)
    ]
    run = analyse(
        analysis_for(ions={"list": list(rates)}, calibration={"ions": CALIBRANTS}, digitizer={"counting": True}),
        spectra,
    )
    assert [bool(flags & IonFlag.SATURATED) for flags in run.rows[-1].ions.flags] == [False] * 5 + [True]
    assert run.flags[-1] & Flag.SATURATED
