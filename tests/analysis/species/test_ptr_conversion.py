"""From rates to ppb: the vendor's constants, the instrument's tables, and each spectrum's own ppb."""

from dataclasses import replace

import numpy as np
import orjson
import pytest
from gases import HEADSPACE_FILES, acetone_ppb, formula_over_vendor
from workloads import analysis_for, simulate

from tofstream.analysis.species.gas.drift_tube import read_tube
from tofstream.analysis.species.gas.ptr import PtrQuantifier
from tofstream.analysis.species.gas.transmission import transmission_at
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import GOOD, Flag, IonFlag, Spectrum, State
from tofstream.analysis.vocabulary.settings import PtrSettings
from tofstream.simulator.ptr import H3O_MODE, DriftTube, ptr
from tofstream.sinks.common.findings import findings_of
from tofstream.sinks.mqtt.messages import IonsMessages
from tofstream.sources.stream import wire
from tofstream.station.station import make_station

# Holzinger's check values: 600 V over 9.6 cm give 116.2 Td, and one product in 1e4 primary ions is 5.641 ppb.
TRACES = {"R/Udrift[V]": 565.0, "I/Udx[V]": 35.0, "R/p-Drift[mbar]": 2.4, "R/T-Drift[°C]": 50.0, "R/E/N[Td]": 116.2}


@pytest.mark.parametrize("name", HEADSPACE_FILES)
def test_the_ppb_are_the_vendors(samples, name):
    mz, ratio = formula_over_vendor(samples / name)
    assert mz.min() < 30.1 and mz.max() > 181 and ratio == pytest.approx(1, abs=0.02)
    of_intervals, of_spectra, vendor = acetone_ppb(samples / name)
    assert [of_intervals, of_spectra.mean()] == pytest.approx([vendor.mean()] * 2, rel=0.09)
    assert np.corrcoef(of_spectra[: vendor.size], vendor[: of_spectra.size])[0, 1] > 0.99


def test_the_tube_has_the_length_that_gives_the_instruments_own_field():
    reading = read_tube(PtrSettings(), TRACES)
    assert reading.tube.volts == 600 and reading.tube.length_cm == pytest.approx(9.6, abs=0.01)
    assert not reading.fields_disagree and not reading.missing
    assert read_tube(PtrSettings(), TRACES | {"R/E/N[Td]": 0.0}).tube.length_cm == 9.2
    assert read_tube(PtrSettings(extra_voltage=0), TRACES).tube.volts == 565
    assert read_tube(PtrSettings(), TRACES | {"I/Udx[V]": np.nan}).missing == ["ptr.extra_voltage"]


def ppb_of_acetone(rates=None, table=None, window=None, **settings):
    """For 100 ions/s, beside 2000 ions/s at m/z 21, with no counting error."""
    given = {"rate_constant": 3e-9, "transmission": [[21, 1]]} | settings
    method = make_station({"ions": {"list": ["C3H7O+"]}, "ptr": given}, "ptr").method
    ions = np.zeros(len(method.fitted))
    for ion, rate in ({"C3H7O+": 100, "H3[18O]+": 2000} | (rates or {})).items():
        ions[method.index_of(ion)] = rate
    unit_masses = np.full(400, 50.0)
    unit_masses[20] = window or 2000
    spectrum = Spectrum("", 0, 0.0, 1.0, np.zeros(1), aux=TRACES, primary_ions=table)
    spectrum = wire.decode(wire.encode(spectrum))
    return PtrQuantifier(method).of_spectrum(Uncertain.of(ions), Uncertain.of(unit_masses), spectrum, GOOD)


@pytest.mark.parametrize(
    ("table", "settings", "primary_ions"),
    [
        (None, {}, 487 * 2000 + 242 * 1000),
        (None, {"clusters": False, "isotope_factor": 500}, 500 * 2000),
        (((21.022, 500),), {}, 500 * 2000),
        (((21.022, 500),), {"clusters": True, "isotope_factor": 490}, 490 * 2000 + 242 * 1000),
        (((21, 500), (39, 250)), {}, 500 * 2000 + 250 * 1000),
        (((21.022, 500), (38.033, 1350)), {}, 500 * 2000 + 1350 * 50),  # not fitted, so its window serves
        (((30.995, 270),), {}, 487 * 2000 + 242 * 1000),  # for another reagent
    ],
)
def test_the_station_comes_before_the_instruments_table_and_that_before_nature(table, settings, primary_ions):
    found = ppb_of_acetone({"H5O[18O]+": 1000}, table, **settings)
    assert found.normalising_rate == pytest.approx(primary_ions)
    assert found.ppb[0] == pytest.approx(5.641 * 100 / primary_ions / 1e-4, rel=2e-3)


def test_a_window_sum_that_exceeds_the_primary_ions_fit_widens_and_then_flags_every_ppb():
    agreeing, slight, gross = (ppb_of_acetone(window=window) for window in (2000, 2100, 2600))
    assert agreeing.sigma[0] == 0 and slight.sigma[0] / slight.ppb[0] == pytest.approx(0.05, rel=0.01)
    assert [one.ion_flags[0] for one in (agreeing, slight, gross)] == [0, 0, IonFlag.UNEXPLAINED_SIGNAL]


def test_the_cubic_meets_its_table_and_stays_near_it_far_outside():
    table = ((21.0, 0.01), (34.0, 0.3), (79.0, 0.7), (181.0, 1.0))
    assert transmission_at(np.array([21.0, 79.0]), table, "pchip") == pytest.approx([0.01, 0.7])
    light, heavy = transmission_at(np.array([2.0, 2000.0]), table, "pchip")
    assert 0.005 <= light <= 0.02 and 0.5 <= heavy <= 2
    assert transmission_at(np.array([56.5, 300.0]), table, "linear") == pytest.approx([0.5, 1.0])


def test_a_length_that_contradicts_the_instrument_is_reported_and_covered_by_the_error():
    instrument = replace(ptr(DriftTube(lambda seconds: {"C7H9+": 50})), duration=15.0, bins=110_000)
    run = simulate(
        analysis_for("ptr", ptr={"drift_length": 9.8}),
        instrument,
        4,
        change=lambda spectrum: replace(spectrum, aux=spectrum.aux | {"E/N_Act": 125.0}),
    )
    [interval] = run.intervals
    place = run.layout.species.index("C7H9+")
    assert 0.5 < (50 - interval.value[place]) / interval.sigma[place] < 2 and "ptr.drift_length" in interval.note
    assert [one.check.name for one in findings_of(run.layout, interval) if one.has_failed] == ["reduced_field"]


def test_each_spectrum_has_its_ppb_less_the_zero_air_with_honest_errors():
    def breath(seconds):
        return {"C3H7O+": 200.0 if 24 < seconds < 30 else 5.0, "C5H9+": 1.0}

    tube = DriftTube(breath, H3O_MODE, is_zero_air=lambda seconds: seconds < 6)
    analysis = analysis_for("ptr", species={"interval": 12})
    run = simulate(analysis, replace(ptr(tube), duration=0.5, bins=110_000), 80)
    assert Flag.NO_BACKGROUND in run.rows[20].mixing_ratios.flags
    rows = run.rows[24:]
    assert all(row.state == State.SAMPLE and not row.mixing_ratios.flags for row in rows)
    for ion in ("C3H7O+", "C5H9+"):
        k = run.layout.ions.index(ion)
        ppb, sigma = np.array([(row.mixing_ratios.ppb[k], row.mixing_ratios.sigma[k]) for row in rows]).T
        misses = (ppb - [breath(row.time + 0.25)[ion] for row in rows]) / sigma
        assert abs(misses.mean()) < 0.6 and 0.6 < misses.std() < 1.4
    message = orjson.loads(IonsMessages(run.layout).of(rows[30]))
    assert list(message["ppb"]) == list(run.layout.species) and message["ppb_flag_names"] == []
    assert message["ppb"]["C3H7O+"] == pytest.approx(200, abs=4 * message["ppb_sigma"]["C3H7O+"])


@pytest.mark.parametrize(
    ("given", "words"),
    [({"Au+": 5}, "not on the ion list"), ({"H5O2+": 5}, "of the source"), ({"C3H7O+": 5, "C3H6OH": 6}, "twice")],
)
def test_a_sensitivity_must_be_that_of_one_species(given, words):
    with pytest.raises(UserError, match=rf"ptr.sensitivities: .*{words}"):
        make_station({"ptr": {"sensitivities": given}}, "ptr")
