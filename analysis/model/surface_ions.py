"""Gives the ions that form on the vaporiser their own position and width, from the rolling sum."""

from dataclasses import replace

import numpy as np

from tofstream.analysis.method.method import Method
from tofstream.analysis.peaks.model import OwnShape
from tofstream.analysis.peaks.references import SummedFit
from tofstream.analysis.peaks.surface_fit import LARGEST_SHIFT_PPM, measure_surface_ion

from .sum_fit import SumFitter


def without_robbing_guests(method: Method, sums: SumFitter, summed: SummedFit) -> SummedFit:
    """A guest that lies where a surface peak may lie is taken for a part of it. If it is not, it joins again."""
    model = summed.fitter.model
    mz = method.table.mz[method.is_surface_ion]
    reach = LARGEST_SHIFT_PPM * model.calibration.law.bins_per_ppm(mz) + model.width.fwhm_bins(mz)
    distance = np.abs(model.calibration.bin(model.guests.mz)[:, None] - model.calibration.bin(mz))
    robs = np.asarray((distance < reach).any(axis=1))
    if not robs.any():
        return summed
    return sums.refit(replace(model, guests=model.guests[~robs]), summed)


def with_surface_shapes(method: Method, sums: SumFitter, summed: SummedFit) -> SummedFit:
    """The fit again, with each surface ion as it shows now. One that is too weak keeps the common shape."""
    model = summed.fitter.model
    own_shapes = {ion: own for ion, own in model.own_shapes.items() if not own.is_of_surface}
    own_shapes |= _surface_shapes(method, summed)
    if own_shapes == model.own_shapes:
        return summed
    return sums.refit(replace(model, own_shapes=own_shapes), summed)


def _surface_shapes(method: Method, summed: SummedFit) -> dict[int, OwnShape]:
    """Listed isotopologues share the shape of the strongest."""
    fitter = summed.fitter
    shapes = {}
    for ions in method.surface_ions:
        placed = np.flatnonzero(np.isin(fitter.placed.ion, ions))
        if not placed.size:
            continue
        strongest = int(placed[summed.fit.area[placed].argmax()])
        own = measure_surface_ion(summed, strongest)
        if own is None:
            continue
        shift_ppm = own.shift_bins / fitter.bins_per_ppm[strongest]
        for k in placed:
            shapes[int(fitter.placed.ion[k])] = replace(own, shift_bins=float(shift_ppm * fitter.bins_per_ppm[k]))
    return shapes
