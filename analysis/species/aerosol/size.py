"""Particle size from flight time, and each species' size distribution (Hings 3.3)."""

import numpy as np

from tofstream.analysis.intervals.particle_flights import ParticleFlights
from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import SizeCurve, SizeSettings

DIAMETER_EDGES_NM = np.geomspace(10.0, 10_000.0, 91)
DIAMETERS_NM = np.sqrt(DIAMETER_EDGES_NM[:-1] * DIAMETER_EDGES_NM[1:])
FLIGHT_TIME_EDGES_SECONDS = np.linspace(0.0, 0.012, 481)
# Gases arrive before the particles, so these masses have no baseline at the start.
_GAS_MZ = np.array([14, 15, 16, 17, 18, 19, 20, 28, 29, 30, 32, 33, 34, 36, 38, 40, 44, 45])
_FEWEST_BASELINE_STEPS = 3


def velocity(curve: SizeCurve, diameter_nm: Floats) -> Floats:
    """Hings's eq. 3.56, in m/s, for vacuum aerodynamic diameters."""
    return curve.v_large + (curve.v_gas - curve.v_large) / (1 + (diameter_nm / curve.d_star) ** curve.b)


def hings_curve(pressure_hpa: float) -> SizeCurve:
    """His instrument's, by eq. 3.61 to 3.63. They were measured from 200 to 1000 hPa."""
    p = float(np.clip(pressure_hpa, 200, 1100))
    return SizeCurve(pressure=p, v_large=-171.85 + 110.48 * p**0.079, v_gas=231.47 + 0.48 * p, d_star=13.92 - 0.009 * p)


def flight_seconds(settings: SizeSettings, diameter_nm: Floats, pressure_hpa: float) -> Floats:
    """Between the station's curves the velocity is interpolated. Beyond them it changes as Hings's did."""
    curves = sorted(settings.curves, key=lambda curve: curve.pressure) or [hings_curve(pressure_hpa)]
    relative = [
        velocity(curve, diameter_nm) / np.maximum(velocity(hings_curve(curve.pressure), diameter_nm), 1.0)
        for curve in curves
    ]
    shares = [np.interp(pressure_hpa, [curve.pressure for curve in curves], row) for row in np.eye(len(curves))]
    speed = np.dot(shares, relative) * np.maximum(velocity(hings_curve(pressure_hpa), diameter_nm), 1.0)
    seconds: Floats = settings.flight_length / np.maximum(speed, 1.0)
    return seconds


def particle_signal(
    flights: ParticleFlights, earliest_seconds: float, latest_seconds: float
) -> tuple[Floats, Floats] | None:
    """As (step, unit mass): the ions above the PToF baseline (Hings 3.2), and their variance.

    None if too few steps lie after the particles.
    """
    edges = flights.step_edges_seconds
    ions = np.nan_to_num(flights.ions)
    early = edges[1:] <= earliest_seconds
    late = edges[:-1] >= latest_seconds
    if late.sum() < _FEWEST_BASELINE_STEPS:
        return None
    step = np.arange(len(ions))
    early_share = np.zeros(ions.shape)
    if early.sum() >= _FEWEST_BASELINE_STEPS:
        early_share[:] = ((step[late].mean() - step) / (step[late].mean() - step[early].mean()))[:, None]
        early_share[:, _GAS_MZ - 1] = 0.0
    baseline = early_share * ions[early].sum(axis=0) / max(early.sum(), 1) + (1 - early_share) * ions[late].mean(axis=0)
    return ions - baseline, flights.noise_factor * np.maximum(ions, 0.0)


def rebin(edges: Floats, amounts: Floats, new_edges: Floats) -> Floats:
    """Each row of `amounts`, shared out among new bins."""
    running = np.concatenate([np.zeros((len(amounts), 1)), np.cumsum(amounts, axis=1)], axis=1)
    return np.diff([np.interp(new_edges, edges, row) for row in running], axis=1)
