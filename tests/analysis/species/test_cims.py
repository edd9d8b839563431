from dataclasses import replace

import numpy as np
import pytest
from gases import weakening_cims
from workloads import analysis_for, simulate

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Flag, IonFlag
from tofstream.daemon.alerts.alerting import Alerting
from tofstream.simulator.cims import Reactor, cims
from tofstream.sinks.common.findings import findings_of
from tofstream.station.station import make_station

AMMONIUM_SOURCE = {"NH4+": 8e5, "(H2O)NH4+": 2e5, "(NH3)NH4+": 1e4}
PRODUCTS = ["(C3H6O)NH4+", "(C4H8O)NH4+", "(C10H16O)NH4+"]
AMMONIUM = {
    "ions": {"list": PRODUCTS},
    "calibration": {"ions": [*AMMONIUM_SOURCE, *PRODUCTS]},
    "chemistry": {"reagent_ions": ["NH4+", "H6NO"], "source_ions": ["N2H7+"], "adducts": ["[M+NH4]+"]},
    "species": {"quantifier": "cims"},
}


def ammonium(acetone_ppt, change=lambda spectrum: spectrum, **sections):
    """A chemistry that no profile has. Each ppt gives 4 ncps."""
    air = dict(zip(PRODUCTS, (acetone_ppt, 2000, 1000), strict=True))
    reactor = Reactor(AMMONIUM_SOURCE, ("NH4+", "(H2O)NH4+"), lambda seconds: air, "ppt", dict.fromkeys(air, 4e-6))
    instrument = replace(cims(reactor, highest_mz=200), duration=15.0)
    return simulate(analysis_for("generic", **(AMMONIUM | sections)), instrument, 4, change=change)


def failed(run):
    return [one.check.name for one in findings_of(run.layout, run.intervals[-1]) if one.has_failed]


@pytest.mark.parametrize(("profile", "unit"), [("iodide", "ppt"), ("nitrate", "molecules/cm³")])
def test_concentrations_hold_when_the_reagent_ions_fall_and_an_alert_tells_of_it(profile, unit):
    run, ((before, sigma), (after, later_sigma)) = weakening_cims(profile, seed=1)
    precise = sigma < 0.01
    assert precise.sum() >= 8 and unit in run.layout.species_units and not run.intervals[-1].flags and not failed(run)
    assert before[precise] == pytest.approx(1, abs=0.03) and after[precise] == pytest.approx(1, abs=0.03)
    assert (np.abs(after - 1) < 0.02 + 4 * later_sigma).all()
    alerts = []
    rules = Alerting(make_station({}, profile).settings, run.layout, {}, alerts.append).instrument
    rules.observe(run.intervals[1])
    assert not alerts
    rules.observe(run.intervals[2])
    assert [(alert.name, alert.active) for alert in alerts] == [("reagent_falling", True)]
    if profile == "nitrate":
        air = run.truths[0].moment.species
        acid = air["HSO4- molecules/cm3"] + air["(HNO3)HSO4- molecules/cm3"]
        assert run.intervals[2].value[run.layout.species.index("H2SO4")] == pytest.approx(acid, rel=0.03)


def test_a_station_describes_its_own_chemistry_and_gets_no_concentration_from_a_default():
    run = ammonium(1000, cims={"sensitivities": {"C4H12NO+": 4}})
    assert run.layout.species == tuple(PRODUCTS) and run.layout.species_units == ("ncps", "ppt", "ncps")
    assert run.intervals[0].value == pytest.approx([4000, 2000, 4000], rel=0.02)
    assert Flag.NO_BACKGROUND in run.intervals[0].flags and not failed(run)


def test_a_sample_that_uses_up_the_reagent_ions_fails_a_check_and_widens_the_errors():
    run = ammonium(100_000)
    value, sigma = run.intervals[0].value[1], run.intervals[0].sigma[1]
    assert failed(run) == ["reagent_depleted"] and value > 1.15 * 8000 and value - 8000 < 2 * sigma < 0.6 * value


def test_every_value_has_the_faults_of_the_reagent_ions():
    clipped = ammonium(1000, lambda one: replace(one, samples=np.minimum(one.samples, 0.6 * one.samples.max())))
    assert (clipped.intervals[0].value_flags & IonFlag.SATURATED).all()
    cropped = ammonium(1000, lambda one: replace(one, recorded=((25_000, one.samples.size),)))
    [interval] = cropped.intervals
    assert np.isnan(interval.value).all() and Flag.MISSING_INPUT in interval.flags and "NH4+" in interval.note


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"chemistry": {"reagent_ions": []}}, "reagent_ions is empty"),
        ({"chemistry": {"adducts": ["M+I"]}}, "not an adduct"),
        ({"chemistry": {"reagent_ions": ["NH4+"]}}, "polarity"),
        ({"cims": {"sensitivities": {"I(C2H6)-": 1}}}, "not on the ion list"),
        ({"cims": {"sums": {"NO3-": ["NO3-"]}}}, "cannot name a sum"),
    ],
)
def test_a_mistake_in_the_chemistry_is_named(sections, words):
    with pytest.raises(UserError, match=words):
        make_station(sections, "iodide")
