"""Ions from the vaporiser, whose peaks are wider and shifted."""

import numpy as np
import pytest
from aerosol_flaws.organics import whole
from aerosol_flaws.peaks import TRUTH, instrument, run

from tofstream.analysis.profiles import profile_defaults
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import CalibrantState, resolving_power_at
from tofstream.simulator.aerosol import VACUUM, urban_organics
from tofstream.simulator.surface_ions import SurfaceIon
from tofstream.station.station import make_station

ORGANICS = whole(urban_organics())


def rate_of(result, label):
    return result.intervals[-1].ion_rate[result.layout.ions.index(label)]


@pytest.mark.parametrize(
    ("resolving_power", "potassium"),
    [(270, SurfaceIon("K+", 1500, 1.8, 400)), (500, SurfaceIon("K+", 8000, 1.3, -300, 0.5)),
     (2000, SurfaceIon("K+", 3000, 2.5, 500))],
)  # fmt: skip
def test_surface_potassium_stays_out_of_the_organics(resolving_power, potassium):
    result = run(instrument(ORGANICS, resolving_power, [potassium]))
    interval = result.intervals[-1]
    assert interval.value[0] == pytest.approx(TRUTH["Org"], rel=0.05)
    assert not interval.flags and not interval.value_flags[0]
    assert rate_of(result, "K+") == pytest.approx(potassium.rate + VACUUM["K+"], rel=0.02)
    model = result.models[-1]
    assert not (np.abs(model.guests.mz[:, None] - [38.963, 40.961]) < 0.03).any()
    assert resolving_power_at(39.0, model.resolving_power) == pytest.approx(resolving_power, rel=0.01)


def test_potassium_from_particles_counts_with_that_from_the_surface():
    ions = [SurfaceIon("K+", 3000, 2.2, -400, 1.0), SurfaceIon("K+", 1000, 1.0, 0.0)]
    result = run(instrument(ORGANICS, 500, ions))
    assert result.intervals[-1].value[0] == pytest.approx(TRUTH["Org"], rel=0.05)
    assert rate_of(result, "K+") == pytest.approx(4000, rel=0.02)


def test_a_surface_ion_is_no_calibrant_and_its_listed_isotope_shares_its_shape():
    profile = profile_defaults("acsm")
    result = run(
        instrument(ORGANICS, 1000, [SurfaceIon("Rb+", 5000, 1.05, 300, 1.0)]),
        ions={"list": [*profile["ions"]["list"], "Rb+", "[87Rb]+"]},
        calibration={"ions": [*profile["calibration"]["ions"], "Rb+"]},
        peaks={"surface_ions": ["Rb+", "Cs+"]},
    )
    assert result.models[-1].calibrant_state[-1] == CalibrantState.SHIFTED
    assert abs(result.calibration_error_ppm(85.0)[-1]) < 20
    assert rate_of(result, "[87Rb]+") == pytest.approx(5000 * 27.83 / 72.17, rel=0.01)


@pytest.mark.parametrize("entry", ["potassium", "unknown 38.96"])
def test_an_entry_that_is_no_formula_is_refused(entry):
    with pytest.raises(UserError, match=rf"peaks\.surface_ions: '{entry}' is not a formula"):
        make_station({"peaks": {"surface_ions": ["K+", entry]}}, "acsm")
