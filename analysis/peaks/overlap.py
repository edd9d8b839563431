"""Where a low resolving power lets the peaks of adjacent nominal masses run into each other."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.ions import MZ_PER_NOMINAL_MASS
from tofstream.analysis.vocabulary.peak_shape import PeakShape
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Mask

from .model import PeakModel

_NARROWEST_TH = 0.1
# Above this, peaks are that wide only at masses whose defects may put them anywhere.
_HIGHEST_RESOLVING_POWER = 1500.0
# From hydrocarbons to oxidised ions, relative to the mass.
_DEFECTS = np.array([-4e-4, 0.0, 4e-4])
_MASSES_AROUND = np.arange(-2, 3)


@dataclass(frozen=True, eq=False)
class Comb:
    """What equal peaks at all nominal masses would look like, if their mean level were 1. For each of some places."""

    is_crowded: Mask  # the others are 0 where it is not
    level: Floats
    valley: Floats  # the level half way between the masses there
    contrast: Floats  # half the amplitude of its wave of one mass


def is_crowded(model: PeakModel, mz: Floats) -> Mask:
    """Whether the peaks at each m/z take up much of the room between the nominal masses."""
    return _is_crowded(mz, _fwhm_th(model, mz))


def _is_crowded(mz: Floats, fwhm_th: Floats) -> Mask:
    crowded: Mask = (fwhm_th > _NARROWEST_TH) & (mz < _HIGHEST_RESOLVING_POWER * fwhm_th) & (mz > 1)
    return crowded


def comb_at(shape: PeakShape, mz: Floats, fwhm_th: Floats) -> Comb:
    crowded = _is_crowded(mz, fwhm_th)
    level, valley, contrast = np.zeros((3, mz.size))
    mz = mz[crowded]
    fwhm_th = fwhm_th[crowded]
    level[crowded] = _level(shape, mz, fwhm_th)
    half_way = (np.floor(mz / MZ_PER_NOMINAL_MASS) + 0.5) * MZ_PER_NOMINAL_MASS
    valley[crowded] = _level(shape, half_way, fwhm_th)
    # As for Gaussians, a little widened for their tails and their defects.
    contrast[crowded] = np.exp(-2 * np.pi**2 * ((1.1 * fwhm_th / 2.355) ** 2 + (_DEFECTS[-1] * mz) ** 2))
    return Comb(crowded, level, valley, contrast)


def shares_in_windows(model: PeakModel, nominal: Floats, low_bins: Floats, high_bins: Floats) -> Floats:
    """As (window, nominal mass): how much of a usual peak at each mass lies between each window's borders."""
    mz = nominal * MZ_PER_NOMINAL_MASS
    centre = model.calibration.bin(mz)
    fwhm = model.width.fwhm_bins(mz)
    below_high = model.shape.area_below((high_bins[:, None] - centre) / fwhm)
    below_low = model.shape.area_below((low_bins[:, None] - centre) / fwhm)
    return below_high - below_low


def own_shares(model: PeakModel, nominal: Floats, low_bins: Floats, high_bins: Floats) -> Floats:
    """The diagonal of `shares_in_windows`, without its memory."""
    mz = nominal * MZ_PER_NOMINAL_MASS
    centre = model.calibration.bin(mz)
    fwhm = model.width.fwhm_bins(mz)
    return model.shape.area_below((high_bins - centre) / fwhm) - model.shape.area_below((low_bins - centre) / fwhm)


def _fwhm_th(model: PeakModel, mz: Floats) -> Floats:
    return model.width.fwhm_bins(mz) / model.calibration.law.bins_per_th(np.maximum(mz, 1.0))


def _level(shape: PeakShape, mz: Floats, fwhm_th: Floats) -> Floats:
    nominal = np.round(mz / MZ_PER_NOMINAL_MASS) + _MASSES_AROUND[:, None]
    peak_mz = nominal * (MZ_PER_NOMINAL_MASS + _DEFECTS[:, None, None])
    level: Floats = shape.height((mz - peak_mz) / fwhm_th).sum(axis=(0, 1)) / (_DEFECTS.size * fwhm_th)
    return level
