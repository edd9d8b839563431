"""H:C from f43, the capture vaporiser, and the split of nitrate."""

import numpy as np
import pytest
from aerosol import TRUTH, run_acsm, species

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.simulator.aerosol import INORGANIC, RIE, AerosolInlet, urban_organics
from tofstream.station.station import make_station

SALT_RATIO = INORGANIC["NO3"]["NO2+"] / INORGANIC["NO3"]["NO+"]
PARTS = ["NO3_organic", "NO3_inorganic"]


def run(organics, concentrations=TRUTH, collection_efficiency=0.5, **aerosol):
    inlet = AerosolInlet(organics=organics, transition_seconds=0.0, collection_efficiency=collection_efficiency)
    return run_acsm(concentrations, 1, interval=320, inlet=inlet, duration=20.0, aerosol=aerosol)


def test_hydrogen_from_f43_is_withheld_for_hydrocarbons():
    traffic = run({"C3H5+": 0.25, "C3H7+": 0.12, "C4H7+": 0.3, "C4H9+": 0.3, "CO2+": 0.01})
    assert np.isnan(species(traffic, ["H:C", "OSc"])).all() and np.isfinite(species(traffic, ["O:C", "f43"])).all()
    assert "oxygenated" in traffic.intervals[0].note


def test_a_capture_vaporiser_collects_all_and_has_no_parameterisations():
    capture = run(urban_organics(), collection_efficiency=1.0, vaporiser="capture")
    assert species(capture, ["CE", "Org", "SO4"])[0] == pytest.approx([1, 8, 4], rel=0.05)
    assert np.isnan(species(capture, ["O:C", "H:C", "OSc", "OSc_mass_excess", "HOA", "OOA", "HOA_constant"])).all()
    assert np.isfinite(species(capture, ["f44", "mass_excess"])).all() and "vaporiser" not in capture.intervals[0].note
    given = make_station({"aerosol": {"vaporiser": "capture", "collection_efficiency": 0.5}}, "acsm")
    assert given.settings.aerosol.collection_efficiency == 0.5


@pytest.mark.parametrize(("ratio_of_ratios", "tolerance"), [(2.75, 0.07), (4.0, 0.4)])
def test_nitrate_is_split_within_its_errors(ratio_of_ratios, tolerance):
    # 8 µg/m³ of the inlet's organics bring 2 of nitrate, with the salt's share of other fragments.
    ratio = SALT_RATIO / ratio_of_ratios
    main_ions = 0.952 * 2 * RIE["NO3"] / (8 * RIE["Org"])
    nitrates = {"NO+": main_ions / (1 + ratio), "NO2+": main_ions * ratio / (1 + ratio), "C3H7+": 0.5}
    mixed = run(nitrates, ammonium_nitrate_ratio=SALT_RATIO)
    value = species(mixed, PARTS)[0]
    sigma = species(mixed, PARTS, "sigma")[0]
    assert list(mixed.layout.species[-2:]) == PARTS and value.sum() == pytest.approx(species(mixed, ["NO3"])[0, 0])
    assert value == pytest.approx([2, 3], rel=tolerance) and (np.abs(value - [2, 3]) < 2 * sigma).all()
    assert (sigma < 0.6).all()


def test_a_ratio_that_neither_kind_of_nitrate_explains_is_not_split():
    wrong = run({"C3H7+": 1.0}, TRUTH | {"NO3": 20.0}, ammonium_nitrate_ratio=SALT_RATIO / 2)
    assert np.isnan(species(wrong, PARTS)).all() and "NO2+ over NO+" in wrong.intervals[0].note


@pytest.mark.parametrize(
    ("aerosol", "cause"),
    [
        ({"vaporiser": "capture", "collection_efficiency": "composition"}, "standard vaporiser"),
        ({"vaporiser": "capture", "ammonium_nitrate_ratio": 0.03}, "give your own"),
        ({"organic_nitrate_ratio": 0.2}, "needs an ammonium_nitrate_ratio"),
        ({"organic_nitrate_ratio": 0.6, "ammonium_nitrate_ratio": 0.6}, "higher"),
        ({"air_ratios": {"mz29": 0.007}}, "air_ratios.mz15"),
    ],
)
def test_settings_that_cannot_hold_are_refused(aerosol, cause):
    with pytest.raises(UserError, match=cause):
        make_station({"aerosol": aerosol}, "acsm")
