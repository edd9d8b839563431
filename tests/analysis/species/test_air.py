"""The air under an AMS's aerosol."""

from dataclasses import replace

import numpy as np
import pytest
from aerosol import TRUTH, run_acsm, species
from aerosol_flaws.air import CLEAN, Site, last

from tofstream.analysis.profiles import DEFAULT_FRAGMENTATION_TABLE
from tofstream.analysis.species.aerosol.air import weigh_response
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.simulator.aerosol import AerosolInlet
from tofstream.simulator.flaws import Compression, Threshold
from tofstream.station.station import make_station

COMPACT = Site(high_resolution=False)
RATIOS = {"mz15": 0.0035, "mz16": 0.353, "mz29": 0.00718, "mz40": 0.0113, "mz44": 0.000853}


def test_good_readings_overrule_the_air_beam_and_poor_ones_do_not():
    good = weigh_response(np.array([0.8]), np.array([0.01]), 0.02)
    assert (good.value, good.variance**0.5) == pytest.approx((0.8, 0.01), abs=0.002) and not good.is_linear
    for reading, sigma in ((0.8, 1.0), (np.nan, 0.01)):
        poor = weigh_response(np.array([reading]), np.array([sigma]), 0.02)
        assert poor.value == pytest.approx(1, abs=0.01) and poor.variance > 0.02**2 and poor.is_linear


@pytest.mark.parametrize(
    ("flaw", "way"), [({"threshold": Threshold(0.2)}, "low"), ({"compression": Compression(10.0)}, "high")]
)
def test_the_air_is_taken_from_its_weak_ions_if_the_detector_is_not_linear(flaw, way):
    run = Site(2e5, **flaw).run()
    value, sigma, flagged = last(run)
    assert value[0] == pytest.approx(0.8, rel=0.15) and not flagged[0]
    assert (np.abs(value - list(CLEAN.values())) < 4 * sigma).all()
    assert f"% {way} against m/z 28" in run.intervals[-1].note


def test_unknown_co2_is_in_the_errors_and_a_trace_corrects_it():
    names = ["Org", "f44", "O:C"]
    loaded = CLEAN | {"Org": 2.0}
    usual, _, _ = last(COMPACT.run(loaded, spectra=6), names)
    run = replace(COMPACT, co2_ppm=520).run(loaded, spectra=6)
    value, sigma, _ = last(run, names)
    assert (value > 1.1 * usual).all() and (value - usual < 4 * sigma).all() and "m/z 28" not in run.intervals[-1].note
    traced, _, _ = last(replace(COMPACT, co2_ppm=520).run(loaded, spectra=6, co2_trace="co2"), names)
    assert traced == pytest.approx(usual, rel=0.05)
    assert "no plausible reading of flow" in COMPACT.run(spectra=6, co2_trace="flow").intervals[-1].note


def test_air_without_co2_is_no_silent_error():
    value, sigma, _ = last(replace(COMPACT, co2_ppm=0).run(spectra=6))
    assert value[0] < 0 and 0.8 - value[0] < 2 * sigma[0]


def test_argon_shows_a_threshold_that_came_after_the_calibration():
    run = Site(2e5, threshold=Threshold(0.3)).run(spectra=6, air_ratios=RATIOS)
    assert last(run)[0][0] == pytest.approx(0.8, rel=0.15) and "since `calibrate air`" in run.intervals[-1].note


def test_a_filter_cancels_the_air_so_nothing_is_widened_or_changed():
    inlet = AerosolInlet(transition_seconds=0.0)
    plain, with_ratios = (
        run_acsm(TRUTH, 1, interval=80, inlet=inlet, duration=20.0, aerosol=aerosol)
        for aerosol in ({"fragmentation_table": str(DEFAULT_FRAGMENTATION_TABLE)}, {})
    )
    for quantity in ("value", "sigma"):
        np.testing.assert_array_equal(species(plain, quantity=quantity), species(with_ratios, quantity=quantity))


def test_a_stations_own_table_is_used_as_it_stands():
    run = Site(2e5, threshold=Threshold(0.2)).run(spectra=6, fragmentation_table=str(DEFAULT_FRAGMENTATION_TABLE))
    assert last(run)[0][0] < 0.5 and "m/z 28" not in run.intervals[-1].note
    with pytest.raises(UserError, match="with your own"):
        make_station({"aerosol": {"fragmentation_table": "ours.csv", "air_ratios": RATIOS}}, "ams")
