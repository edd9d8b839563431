"""The ionisation efficiency from size-selected ammonium nitrate and a particle counter (Hings 3.2.3)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from tofstream.analysis.species.aerosol.routes import Weights, duty_cycle_correction
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats

SALT_DENSITY = 1.72  # g/cm3
SALT_SHAPE_FACTOR = 0.8  # Jayne's
EFFECTIVE_DENSITY = SALT_DENSITY * SALT_SHAPE_FACTOR
_MEAN_FREE_PATH_NM = 66.0
# Hings's budget: the signal, the counter, the diameter cubed, and the correction for doubly charged particles.
_SYSTEMATIC = (0.02, 0.05, 0.09)
_DOUBLY_CHARGED_SYSTEMATIC = 0.05


@dataclass(frozen=True, eq=False)
class Step:
    """One particle concentration."""

    particles_per_cm3: float
    diameter_nm: float  # of electrical mobility
    doubly_charged_share: float  # of the nitrate signal
    difference: Floats  # ions/s at each nominal mass
    airbeam: float

    def picograms_per_cm3(self) -> float:
        """Of salt, in the singly charged particles alone (eq. 3.36 to 3.41)."""
        share = self.doubly_charged_share
        doubly = share * (self.diameter_nm / doubly_charged_diameter_nm(self.diameter_nm)) ** 3
        singly_charged = self.particles_per_cm3 * (1 - share) / (1 - share + doubly)
        return singly_charged * np.pi / 6 * (1e-7 * self.diameter_nm) ** 3 * EFFECTIVE_DENSITY * 1e12


@dataclass(frozen=True, eq=False)
class Efficiency:
    """The result of a calibration. The air beam is in ions/s, and the arrays have a value for each step."""

    ions_per_picogram: float
    statistical_error: float  # relative; NaN for a single step
    total_error: float  # relative
    nitrate_rie: float
    ammonium_rie: float
    ammonium_rie_sigma: float
    nitrate_ratio: float  # NO2+ over NO+, corrected for the duty cycle
    nitrate_ratio_sigma: float
    airbeam: float
    nitrate_picograms_per_second: Floats
    nitrate_ions_per_second: Floats


def doubly_charged_diameter_nm(diameter_nm: float) -> float:
    """The diameter at which two charges give the same electrical mobility."""

    def mobility(d: float) -> float:
        knudsen = 2 * _MEAN_FREE_PATH_NM / d
        return float(1 + knudsen * (1.142 + 0.558 * np.exp(-0.999 / knudsen))) / d

    return float(brentq(lambda d: 2 * mobility(d) - mobility(diameter_nm), diameter_nm, 2.1 * diameter_nm))


def _slope(x: Floats, y: Floats) -> tuple[float, float]:
    """Through the origin, with its standard error from the scatter."""
    slope = float(x @ y / (x @ x))
    freedom = np.count_nonzero(x) - 1
    if freedom == 0:
        return slope, np.nan
    return slope, float(np.sqrt(((y - slope * x) ** 2).sum() / freedom / (x @ x)))


def calibrate_efficiency(steps: Sequence[Step], table: Weights, flow_cm3_per_second: float) -> Efficiency:
    """The efficiency is that of NO+ and NO2+, as ACTRIS defines it. Nitrate's RIE adds its other fragments."""
    airbeam = float(np.mean([step.airbeam for step in steps]))
    signals = np.array(
        [np.nan_to_num(step.difference) * (1 - step.doubly_charged_share) * airbeam / step.airbeam for step in steps]
    )
    salt = flow_cm3_per_second * np.array([step.picograms_per_cm3() for step in steps])
    main_ions = signals[:, [29, 45]] @ duty_cycle_correction(np.array([30.0, 46.0]))
    if not salt.any() or not main_ions @ salt > 0:
        raise UserError("the steps show no nitrate; check that the table's times are UTC and lie in the calibration")
    efficiency, sigma = _slope(salt * 62 / 80, main_ions)
    _, nitrate, _, ammonium, _ = table.totals[:, : signals.shape[1]] @ signals.T
    ammonium_rie, ammonium_sigma = _slope(main_ions * 18 / 62, ammonium)
    no, no2 = table.spectra["NO3"][[29, 45]][:, : signals.shape[1]] @ signals.T
    # Blank steps add noise, and no freedom.
    nitrate_ratio, nitrate_ratio_sigma = _slope(no[salt > 0], no2[salt > 0])
    budget = [*_SYSTEMATIC]
    if any(step.doubly_charged_share for step in steps):
        budget.append(_DOUBLY_CHARGED_SYSTEMATIC)
    budget.append(np.nan_to_num(sigma / efficiency))
    return Efficiency(
        ions_per_picogram=efficiency,
        statistical_error=sigma / efficiency,
        total_error=float(np.linalg.norm(budget)),
        nitrate_rie=_slope(main_ions, nitrate)[0],
        ammonium_rie=ammonium_rie,
        ammonium_rie_sigma=ammonium_sigma,
        nitrate_ratio=nitrate_ratio,
        nitrate_ratio_sigma=nitrate_ratio_sigma,
        airbeam=airbeam,
        nitrate_picograms_per_second=salt * 62 / 80,
        nitrate_ions_per_second=main_ions,
    )
