"""The curve of particle velocity against size, from particles of known size (Hings 3.3.1)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from tofstream.analysis.species.aerosol.size import hings_curve, velocity
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import SizeCurve

_FEWEST_SIZES = 4
_SIZES_FOR_A_FREE_EXPONENT = 8


@dataclass(frozen=True, eq=False)
class SizeFit:
    """The curve at one pressure, its errors, and the points that it was fitted to."""

    curve: SizeCurve
    sigma: dict[str, float]  # of each parameter that was free
    diameter_error: float  # relative rms
    diameter_nm: Floats
    metres_per_second: Floats


def peak_flight_seconds(flight_seconds: Floats, signal: Floats) -> float:
    """The centre of the tallest peak above its half height; doubly charged particles make a later, smaller one."""
    top = int(signal.argmax())
    low = np.flatnonzero(signal < signal[top] / 2)
    first = low[low < top].max(initial=-1) + 1
    stop = low[low > top].min(initial=signal.size)
    around = slice(max(first - 1, 0), stop + 1)
    return float(np.average(flight_seconds[around], weights=np.maximum(signal[around], 0.0)))


def fit_size_curve(diameter_nm: Floats, metres_per_second: Floats, pressure_hpa: float) -> SizeFit:
    """Four free parameters are barely determined, so b stays 0.5 unless the points speak clearly against it."""
    sizes = np.unique(diameter_nm).size
    if sizes < _FEWEST_SIZES or np.corrcoef(np.log(diameter_nm), metres_per_second)[0, 1] > -0.5:
        raise UserError(
            f"at {pressure_hpa:g} hPa, give {_FEWEST_SIZES} or more diameters, with longer flights for the larger"
        )

    def curve_of(values: Floats) -> SizeCurve:
        v_large, surplus, d_star, b = (*values, 0.5)[:4]
        return SizeCurve(pressure=pressure_hpa, v_large=v_large, v_gas=v_large + surplus, d_star=d_star, b=b)

    usual = hings_curve(pressure_hpa)
    start = np.array([usual.v_large, usual.v_gas, usual.d_star, 0.5])
    lowest = np.array([-100, 10, 0.05, 0.1])
    highest = np.array([150, 3000, 500, 2.0])

    def misfit(values: Floats) -> Floats:
        return velocity(curve_of(values), diameter_nm) / metres_per_second - 1

    held = least_squares(misfit, start[:3], bounds=(lowest[:3], highest[:3]), x_scale="jac")
    free = least_squares(misfit, start, bounds=(lowest, highest), x_scale="jac")
    best = held
    if sizes >= _SIZES_FOR_A_FREE_EXPONENT:
        cost_per_freedom = max(free.cost / (diameter_nm.size - 4), 1e-9)
        if held.cost - free.cost > 9 * cost_per_freedom:
            best = free
    covariance = np.linalg.pinv(best.jac.T @ best.jac, rcond=1e-15) * 2 * best.cost / (diameter_nm.size - best.x.size)
    # What was fitted is v_gas - v_large, which keeps small particles the faster.
    to_parameters = np.eye(best.x.size)
    to_parameters[1, 0] = 1.0
    sigma = np.sqrt(np.abs(np.diag(to_parameters @ covariance @ to_parameters.T)))
    curve = curve_of(best.x)
    steepness = np.log(velocity(curve, 1.01 * diameter_nm) / velocity(curve, diameter_nm)) / np.log(1.01)
    diameter_error = float(np.sqrt(np.sum((best.fun / steepness) ** 2) / (diameter_nm.size - best.x.size)))
    named = dict(zip(("v_large", "v_gas", "d_star", "b"), sigma.tolist(), strict=False))
    return SizeFit(curve, named, diameter_error, diameter_nm, metres_per_second)
