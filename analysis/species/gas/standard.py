"""Sensitivities and the transmission curve of a PTR-MS, from a gas standard at several dilutions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from tofstream.analysis.vocabulary.records import Floats, Transmission
from tofstream.kernels.jit import Mask

FEWEST_SPECTRA = 4
FEWEST_COMPOUNDS = 3
_PRIMARY_MZ = 21.022
_CLUSTER_MZ = 39.033
_RATE_CONSTANT_ERROR = 0.05
_DILUTION_ERROR = 0.01  # of a good mass flow controller
_SIGNIFICANCE = 4.0
_MOST_CHANGE = 0.03  # between the halves of a settled step
_MOST_BEND = 0.05
_MOST_SHORTFALL = 0.2  # of a compound below the curve, before it is taken to fragment
_HIGHEST_DEGREE = 3


@dataclass(frozen=True)
class Level:
    """One compound in one step. The signal is in ions/s for each 1e6 primary ions/s."""

    ppb: float
    signal: float
    sigma: float
    is_settled: bool = True


def settled_level(ppb: float, signal: Floats, sigma: Floats, highest_signal: float) -> Level:
    """The mean of a step's spectra, of which there are `FEWEST_SPECTRA` or more, each with its error.

    Lines and walls answer slowly to a new dilution, so only the later half of a long step counts.
    """
    if signal.size >= 2 * FEWEST_SPECTRA:
        signal = signal[signal.size // 2 :]
    # From the change between neighbours, so that a trend does not hide in it.
    scatter = 1.05 * float(np.median(np.abs(np.diff(signal))))
    mean = float(signal.mean())
    early, late = np.array_split(signal, 2)
    change_sigma = max(scatter, float(np.median(sigma))) * np.sqrt(1 / early.size + 1 / late.size)
    # A zero that still falls is harmless once it is small beside the standard.
    allowed = max(_MOST_CHANGE * max(mean, 0.1 * highest_signal), _SIGNIFICANCE * change_sigma)
    return Level(
        ppb, mean, float(signal.std(ddof=1) / np.sqrt(signal.size)), abs(late.mean() - early.mean()) <= allowed
    )


@dataclass(frozen=True)
class Response:
    """The straight line through one compound's levels."""

    levels: tuple[Level, ...]
    sensitivity: float  # ions/s per ppb, for each 1e6 primary ions/s
    sigma: float
    blank: float  # the signal at 0 ppb
    is_straight: bool

    @property
    def responds(self) -> bool:
        return self.sensitivity > _SIGNIFICANCE * self.sigma


def fit_response(levels: Sequence[Level]) -> Response:
    """The levels hold at least two mixing ratios."""
    ppb = np.array([level.ppb for level in levels])
    signal = np.array([level.signal for level in levels])
    # The floor keeps a zero that counted no ion from having all the weight.
    scale = max(signal.max(), 1e-9)
    sigma = np.hypot([level.sigma for level in levels], _DILUTION_ERROR * np.maximum(signal, 0.01 * scale))
    (slope, blank), covariance = np.polyfit(ppb, signal, 1, w=1 / sigma, cov="unscaled")
    residual = signal - blank - slope * ppb
    chi_square = np.sum((residual / sigma) ** 2) / max(ppb.size - 2, 1)
    allowed = np.maximum(_SIGNIFICANCE * sigma, _MOST_BEND * np.maximum(signal, 0.1 * scale))
    return Response(
        levels=tuple(levels),
        sensitivity=float(slope),
        sigma=float(np.sqrt(covariance[0, 0] * max(chi_square, 1.0))),
        blank=float(blank),
        is_straight=bool((np.abs(residual) <= allowed).all()),
    )


@dataclass(frozen=True, eq=False)
class TransmissionFit:
    """Relative to the primary ion's isotope. The arrays have a value for each compound."""

    mz: Floats
    measured: Floats
    is_used: Mask
    curve: Polynomial  # the logarithm, against that of m/z

    @property
    def table(self) -> Transmission:
        """To be joined by lines. An ion guide may cut off light ions sharply, so the curve itself stops short of 21."""
        masses = np.unique(self.mz[self.is_used].round(3))
        points = [(mz, float(np.exp(self.curve(np.log(mz))))) for mz in masses.tolist()]
        return tuple(sorted([(_PRIMARY_MZ, 1.0), *points]))

    @property
    def scatter(self) -> float:
        """Of the compounds about the curve, as a share. It shows how good the curve is for other compounds."""
        residual = (np.log(self.measured) - self.curve(np.log(self.mz)))[self.is_used]
        return float(np.sqrt(np.sum(residual**2) / max(residual.size - self.curve.degree() - 1, 1)))


def _curve(mz: Floats, measured: Floats, error: Floats, is_used: Mask) -> Polynomial:
    degree = min((np.unique(np.round(mz[is_used])).size - 1) // 2, _HIGHEST_DEGREE)
    weight = 1 / np.hypot(error, _RATE_CONSTANT_ERROR)
    x = np.log(mz[is_used])
    return Polynomial.fit(x, np.log(measured[is_used]), degree, domain=(x.min() - 0.1, x.max()), w=weight[is_used])


def _without_fragmenting(mz: Floats, measured: Floats, error: Floats) -> Mask:
    """A compound that fragments, or reacts back, gives too few ions, and lies far below the curve of the others."""
    is_used = np.ones(mz.size, bool)
    while is_used.sum() > FEWEST_COMPOUNDS:
        shortfall = np.zeros(mz.size)
        # The lightest may be low by the instrument's own doing.
        for k in np.flatnonzero(is_used & (mz > mz[is_used].min())):
            others = is_used & (np.arange(mz.size) != k)
            # A curve is not trusted beyond its compounds, so it is held there.
            expected = np.exp(_curve(mz, measured, error, others)(np.log(min(mz[k], mz[others].max()))))
            shortfall[k] = 1 - measured[k] / expected
        if shortfall.max() <= _MOST_SHORTFALL:
            break
        is_used[shortfall.argmax()] = False
    return is_used


def fit_transmission(mz: Floats, over_kinetic: Floats, error: Floats, cluster_share: float) -> TransmissionFit:
    """A smooth curve through `FEWEST_COMPOUNDS` or more, each with its relative error.

    `over_kinetic` is each sensitivity over that which the kinetics would give if all ions were transmitted alike.
    `cluster_share` of the normalising rate was measured at m/z 39, whose transmission is itself on the curve.
    """
    is_used = _without_fragmenting(mz, over_kinetic, error)
    of_cluster = 1.0
    for _ in range(20):
        measured = over_kinetic / (1 - cluster_share + cluster_share / of_cluster)
        fit = TransmissionFit(mz, measured, is_used, _curve(mz, measured, error, is_used))
        of_cluster = float(np.interp(_CLUSTER_MZ, *np.transpose(fit.table)))
    return fit
