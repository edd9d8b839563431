"""A station's own air ratios, from the spectra of filtered air with the chopper open and closed."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.species.aerosol.air import AIR_ROWS
from tofstream.analysis.species.aerosol.corrections import air_is_chopped
from tofstream.analysis.species.aerosol.routes import duty_cycle_correction
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats

# Each ratio's m/z, and the m/z that it is taken against.
PARENTS = dict(sorted(({mz: parent for mz, (_, parent) in AIR_ROWS.items()} | {40: 28}).items()))
# The strongest peaks of organics, nitrate and sulphate that have next to no air under them.
PARTICLE_MZ = np.array([43, 46, 48, 55, 57, 64])
# The isotope peaks of the air's ions: the parent's m/z, and the natural ratio as the default table has it.
ISOTOPES = {29: (28, 0.00736), 34: (32, 0.00402), 36: (40, 0.00338)}
_WATER_AT_16 = 0.04  # of m/z 18, as in the table
_CO2_AT_46 = 0.004  # of m/z 44, from oxygen-18
_FEWEST_SPECTRA = 5
# The particles' peaks over m/z 28. With this much, organics are a few per cent of m/z 44.
_MOST_PARTICLES = 4e-5


@dataclass(frozen=True, eq=False)
class Ratio:
    """Of two signals that are corrected for the duty cycle."""

    value: float
    sigma: float  # from the scatter of the spectra
    series: Floats  # for each open spectrum


@dataclass(frozen=True, eq=False)
class AirCalibration:
    airbeam: float  # ions/s
    ratios: dict[int, Ratio]  # by the m/z of PARENTS
    isotopes: dict[int, Ratio]  # by the m/z of ISOTOPES
    particles: Ratio  # PARTICLE_MZ over m/z 28


def calibrate_air_ratios(opened: Floats, closed: Floats) -> AirCalibration:
    """Both are ions/s as (spectrum, nominal mass). Raises UserError unless they are of filtered air, chopped."""
    if min(len(opened), len(closed)) < _FEWEST_SPECTRA:
        raise UserError(
            f"the period has {len(opened)} usable sample spectra and {len(closed)} of background, and needs "
            f"{_FEWEST_SPECTRA} of each; are its times in UTC?"
        )
    mz = np.arange(1.0, opened.shape[1] + 1)
    needed = np.array([14, 18, 28, 32, *PARENTS, *ISOTOPES, *PARTICLE_MZ]) - 1
    if not np.isfinite(opened[:, needed]).all() or not np.isfinite(closed[:, needed]).all():
        raise UserError("the spectra lack some of m/z 14 to 64; record the whole mass range")
    opened = np.nan_to_num(opened) * duty_cycle_correction(mz)
    closed = np.nan_to_num(closed) * duty_cycle_correction(mz)
    background = closed.mean(axis=0)
    difference = opened.mean(axis=0) - background
    if not air_is_chopped(opened.mean(axis=0), difference):
        raise UserError(
            "the background has the air beam too, as behind a filter valve; the air then cancels, and needs no ratios"
        )

    def ratio(weights: Floats, parent: int) -> Ratio:
        whole = difference[parent - 1]
        if not whole > 0:
            raise UserError(f"the air has no signal at m/z {parent}; check the mass calibration")
        value = float(weights @ difference / whole)
        residual = (weights - value * (mz == parent)) / whole
        variance = sum(np.var(spectra @ residual, ddof=1) / len(spectra) for spectra in (opened, closed))
        return Ratio(value, float(np.sqrt(variance)), value + (opened - background) @ residual)

    def only(*masses: int) -> Floats:
        return np.isin(mz, masses).astype(np.float64)

    particles = ratio(only(*PARTICLE_MZ) - _CO2_AT_46 * only(44), 28)
    if particles.value > max(_MOST_PARTICLES, 4 * particles.sigma):
        raise UserError(
            f"the period has {particles.value * difference[28 - 1]:.3g} ions/s from particles at m/z "
            f"{', '.join(map(str, PARTICLE_MZ))}; choose one in which the filter was on throughout"
        )
    ratios = {mass: ratio(only(mass), parent) for mass, parent in PARENTS.items()}
    ratios[16] = ratio(only(16) - _WATER_AT_16 * only(18), PARENTS[16])
    isotopes = {mass: ratio(only(mass), parent) for mass, (parent, _) in ISOTOPES.items()}
    return AirCalibration(float(difference[28 - 1]), ratios, isotopes, particles)
