"""The curve of particle velocity against size, from particles of known size (Hings 3.3.1)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import SizeCurve

from .size import hings_curve, velocity

_FEWEST_SIZES = 4
_SIZES_FOR_A_FREE_EXPONENT = 8


@dataclass(frozen=True, eq=False)
class SizeFit:
    curve: SizeCurve
    sigma: dict[str, float]  # of each parameter that was free
    diameter_error: float  # relative rms
    diameter_nm: Floats
    metres_per_second: Floats


def peak_flight_seconds(flight_seconds: Floats, signal: Floats) -> float:
    """The centre of the tallest peak above its half height; doubly charged particles make a later, smaller one."""
    top = int(signal.argmax())
    low = np.flatnonzero(signal < signal[top] / 2)
    first, stop = low[low < top].max(initial=-1) + 1, low[low > top].min(initial=signal.size)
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
    start, lowest, highest = np.array(
        [[usual.v_large, -100, 150], [usual.v_gas, 10, 3000], [usual.d_star, 0.05, 500], [0.5, 0.1, 2]]
    ).T
    held, free = (
        least_squares(
            lambda x: velocity(curve_of(x), diameter_nm) / metres_per_second - 1,
            start[:n],
            bounds=(lowest[:n], highest[:n]),
            x_scale="jac",
        )
        for n in (3, 4)
    )
    clearly_better = sizes >= _SIZES_FOR_A_FREE_EXPONENT and held.cost - free.cost > 9 * max(
        free.cost / (diameter_nm.size - 4), 1e-9
    )
    best = free if clearly_better else held
    covariance = np.linalg.pinv(best.jac.T @ best.jac, rcond=1e-15) * 2 * best.cost / (diameter_nm.size - best.x.size)
    to_parameters = np.eye(best.x.size)
    to_parameters[1, 0] = 1.0
    sigma = np.sqrt(np.abs(np.diag(to_parameters @ covariance @ to_parameters.T)))
    curve = curve_of(best.x)
    steepness = np.log(velocity(curve, 1.01 * diameter_nm) / velocity(curve, diameter_nm)) / np.log(1.01)
    diameter_error = float(np.sqrt(np.sum((best.fun / steepness) ** 2) / (diameter_nm.size - best.x.size)))
    named = dict(zip(("v_large", "v_gas", "d_star", "b"), sigma.tolist(), strict=False))
    return SizeFit(curve, named, diameter_error, diameter_nm, metres_per_second)
