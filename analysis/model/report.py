"""A model version as a record, for the archive and the operator."""

import numpy as np

from tofstream.analysis.method.method import Method
from tofstream.analysis.peaks.fitter import Fit, Fitter
from tofstream.analysis.vocabulary.records import AXIS_MZ, WORST_FITS, AxisResiduals, FitPicture, Floats, ModelReport

from .learning import ModelVersion


def report_model(method: Method, learned: ModelVersion, version: int, time: float, settled: bool) -> ModelReport:
    """`version` is its number, and `time` that of the first spectrum that it fits."""
    summed = learned.summed
    fitter = learned.fitter
    model = fitter.model
    law = model.calibration.law
    listed = len(method.ions)
    seconds = learned.seconds
    separation = np.full(fitter.table.mz.size, np.nan)
    separation[fitter.placed.ion] = fitter.separation
    group = np.full(fitter.table.mz.size, -1)
    group[fitter.placed.ion] = fitter.placed.group
    resolving_power = [
        np.nan if reference is None else 1e6 * float(law.bins_per_ppm(np.array(reference.mz))) / reference.fwhm
        for reference in learned.calibrant_references
    ]
    # Among equally good fits, show those with the most signal. Groups of guests alone come last.
    area = np.bincount(fitter.placed.group, summed.fit.area, summed.fit.misfit.size)
    has_listed_ion = np.bincount(fitter.placed.group, fitter.placed.ion < listed, area.size) > 0
    worst = np.lexsort((-area, -summed.fit.misfit, ~has_listed_ion))[:WORST_FITS]
    ions, guests = fitter.ion_rates(summed.fit, seconds, listed)
    return ModelReport(
        version=version,
        time=time,
        settled=settled,
        free_exponent=law.p3 != 0.5,
        position_scatter_ppm=model.calibration.scatter_ppm,
        shape_error=model.shape_error,
        noise_factor=summed.noise.factor,
        shape=model.shape.density,
        resolving_power=model.width.resolving_power(law),
        calibrant_state=learned.judgement.states,
        calibrant_residual_ppm=learned.judgement.residual_ppm,
        calibrant_resolving_power=np.array(resolving_power),
        ion_separation=separation[:listed],
        ion_group=group[:listed],
        ions=ions,
        guests=guests,
        axis=_axis_residuals(learned),
        worst_fits=tuple(picture_of(fitter, summed.cells, summed.fit, int(g), seconds, listed) for g in worst),
    )


def _axis_residuals(learned: ModelVersion) -> AxisResiduals:
    calibration = learned.fitter.model.calibration
    law = calibration.law
    points = learned.axis_points
    lightest, heaviest = law.mz(learned.fitter.grid.edges[[0, -1]])
    first, last = np.searchsorted(AXIS_MZ, (lightest, heaviest))
    inside = np.zeros(AXIS_MZ.size, bool)
    inside[max(first - 1, 0) : last + 1] = True
    curve_ppm = np.zeros(AXIS_MZ.size) if calibration.curve is None else calibration.curve.ppm
    return AxisResiduals(
        curve_ppm=np.where(inside, curve_ppm, np.nan),
        sigma_ppm=np.where(inside, calibration.sigma_bins(AXIS_MZ) / law.bins_per_ppm(AXIS_MZ), np.nan),
        point_mz=points.mz,
        point_ppm=1e6 * (law.mz(points.bin) / points.mz - 1),
        point_sigma_ppm=points.sigma_bins / law.bins_per_ppm(points.mz),
    )


def picture_of(fitter: Fitter, data: Floats, fit: Fit, group: int, seconds: float, listed: int) -> FitPicture:
    """One group of a fit to `data`, which holds the ions of `seconds` in each cell."""
    placed = fitter.placed
    members = np.flatnonzero(placed.group == group)
    lightest, heaviest = placed.centre[members[[0, -1]]]
    cells = fitter.grid.window((lightest + heaviest) / 2, (heaviest - lightest) / 2 + 3.5 * placed.fwhm[members[0]])
    edges_mz = fitter.model.calibration.mz(fitter.grid.edges[cells.start : cells.stop + 1])
    per_th_second = 1 / (np.maximum(np.diff(edges_mz), 1e-12) * seconds)
    members = members[np.argsort(-fit.area[members])]
    curves = fit.area[members, None] * placed.own_peaks(members, cells) * per_th_second
    by_ion = dict(zip(placed.ion[members].tolist(), curves, strict=True))
    return FitPicture(
        misfit=float(fit.misfit[group]),
        mz=edges_mz[:-1] + np.diff(edges_mz) / 2,
        data=data[cells] * per_th_second,
        baseline=fit.baseline[cells] * per_th_second,
        model=(fit.baseline + fit.peaks)[cells] * per_th_second,
        components={ion: curve for ion, curve in by_ion.items() if ion < listed},
        guests={float(fitter.table.mz[ion]): curve for ion, curve in by_ion.items() if ion >= fitter.first_guest},
    )
