"""The slow part: calibration, width, shape, baseline and noise, learned from a rolling sum of spectra."""

from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.calibration.regression import Positions
from tofstream.analysis.method.method import Method
from tofstream.analysis.peaks.baseline import plan_baseline
from tofstream.analysis.peaks.basis import PlacedIons, place_ions
from tofstream.analysis.peaks.fitter import Fitter
from tofstream.analysis.peaks.grid import Grid
from tofstream.analysis.peaks.model import OwnShape, PeakModel
from tofstream.analysis.peaks.references import (
    SIGNIFICANCE_NEEDED,
    Reference,
    SummedFit,
    choose_references,
    measure_reference,
)
from tofstream.analysis.peaks.shape_fit import fit_shape
from tofstream.analysis.peaks.unit_mass import UnitMasses
from tofstream.analysis.peaks.width import WidthLaw, fit_width_law
from tofstream.analysis.vocabulary.isotopes import IonTable
from tofstream.analysis.vocabulary.mass_axis import Calibration
from tofstream.analysis.vocabulary.peak_shape import PeakShape
from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import UncertaintySettings
from tofstream.kernels.baseline import Noise
from tofstream.kernels.drift import Anchors
from tofstream.kernels.jit import Indices, Mask
from tofstream.kernels.judgement import DOMINANT_SHARE

from .anchors import make_anchors
from .calibrants import FAR_BEYOND, MISSHAPEN, Judgement, judge_calibrants

_SMALLEST_SHAPE_ERROR = 0.001
_SLIGHT_MISFIT = 0.05
_FLANK_SHARE = 0.3
_SUM_PASSES = 4


@dataclass(frozen=True, eq=False)
class SummedCells:
    """A sum of spectra as a fit takes it. The cells are in ions."""

    grid: Grid
    cells: Floats
    seconds: float
    spectra: float
    noise: Noise
    saturated: Mask  # for each fitted ion: clipped in more than a few of the spectra


@dataclass(frozen=True, eq=False)
class ModelVersion:
    """One version of the model, and the evidence for it."""

    summed: SummedFit
    seconds: float  # in the rolling sum
    unit_masses: UnitMasses
    judgement: Judgement
    calibrant_references: list[Reference | None]
    anchors: Anchors
    shape_ions: float  # how many ions the shape rests on

    @property
    def fitter(self) -> Fitter:
        return self.summed.fitter


def pinned_width(method: Method, law: Calibration) -> WidthLaw | None:
    """From `peaks.resolving_power`, if the station sets it."""
    pinned = method.settings.peaks.resolving_power
    if pinned is None:
        return None
    mz, power = np.array(sorted(pinned) if isinstance(pinned, tuple) else [(1.0, pinned)]).T
    return WidthLaw.from_resolving_power(mz, power, law)


def learn(
    method: Method, rolling: SummedCells, start: PeakModel | Fitter, support: Positions, rounds: int
) -> ModelVersion:
    """Each round fits the sum, measures its best peaks freely, and improves the model from them."""
    if isinstance(start, Fitter):
        summed = fit_sum(start, rolling)
    else:
        summed = fit_with_model(method.table, method.settings.uncertainty, rolling, start)
    for _ in range(rounds):
        model, calibrants = summed.fitter.model, _placed_calibrants(method, summed.fitter.placed)
        wanted = np.union1d(choose_references(summed), calibrants[calibrants >= 0])
        references = _measure(summed, wanted, calibrants, model.shape)
        _, typical = _fit_widths(summed, references, rolling)
        shape = method.pinned_shape or (fit_shape(summed, typical) if typical else model.shape)
        if shape is not model.shape:
            references = _measure(summed, wanted, calibrants, shape)
        width, typical = _fit_widths(summed, references, rolling)
        measured = [references.get(placed) for placed in calibrants]
        saturated = rolling.saturated[method.calibrant_index]
        judgement = judge_calibrants(
            summed, measured, calibrants >= 0, saturated, width, support, method.settings.calibration
        )
        shape_ions = sum(reference.area for reference in typical) / rolling.noise.factor
        shape_error = (
            _shape_error(typical, np.inf if method.pinned_shape else shape_ions) if typical else model.shape_error
        )
        model = PeakModel(judgement.fit, pinned_width(method, judgement.fit.law) or width, shape, shape_error)
        model = replace(model, own_shapes=_own_shapes(summed, references, model))
        summed = _rebuild(method.table, method.settings.uncertainty, rolling, model, summed)

    summed = _distrust_misfits(summed, rolling)
    anchors = make_anchors(summed, _placed_calibrants(method, summed.fitter.placed), measured, judgement.states)
    unit_masses = UnitMasses(summed.fitter, method.settings.ions.unit_masses)
    return ModelVersion(summed, rolling.seconds, unit_masses, judgement, measured, anchors, shape_ions)


def _placed_calibrants(method: Method, placed: PlacedIons) -> Indices:
    place = np.full(len(method.fitted), -1)
    place[placed.ion] = np.arange(placed.ion.size)
    return place[method.calibrant_index]


def fit_sum(fitter: Fitter, rolling: SummedCells) -> SummedFit:
    fit = fitter.fit(rolling.cells, rolling.noise, _SUM_PASSES)
    variance = fit.counting_variance + fit.shape_variance + fitter.imprecision_variance(fit.per_shift, fit.per_blur)
    return SummedFit(fitter, rolling.cells, rolling.noise, fit, np.sqrt(variance))


def fit_with_model(table: IonTable, settings: UncertaintySettings, rolling: SummedCells, model: PeakModel) -> SummedFit:
    return _rebuild(table, settings, rolling, model, _rebuild(table, settings, rolling, model, None))


def _rebuild(
    table: IonTable, settings: UncertaintySettings, rolling: SummedCells, model: PeakModel, earlier: SummedFit | None
) -> SummedFit:
    """A fitter for a new model. The earlier fit tells which tails matter and where the baseline shows."""
    grid, prominence, peaks = rolling.grid, np.zeros(table.mz.size), np.zeros(rolling.cells.size)
    if earlier is not None:
        ions, peaks = earlier.fitter.placed, earlier.fit.peaks
        cell = np.searchsorted(grid.edges, ions.centre) - 1
        level = np.abs(earlier.fit.baseline[cell]) / grid.bins[cell]
        noise = np.sqrt(rolling.noise.factor * (level * ions.fwhm + rolling.noise.factor))
        prominence[ions.ion] = 0.1 * earlier.fit.area / noise
    placed = place_ions(table, model, grid, prominence)
    cell_fwhm = model.width.fwhm_bins(model.calibration.law.mz(grid.centres))
    plan = plan_baseline(grid, cell_fwhm, placed, rolling.cells, peaks, rolling.noise, rolling.spectra)
    return fit_sum(Fitter(table, model, grid, placed, plan, settings), rolling)


def _measure(summed: SummedFit, wanted: Indices, calibrants: Indices, shape: PeakShape) -> dict[int, Reference]:
    measured = (measure_reference(summed, int(placed), shape, placed in calibrants) for placed in wanted)
    return {reference.placed: reference for reference in measured if reference is not None}


def _fit_widths(
    summed: SummedFit, references: dict[int, Reference], rolling: SummedCells
) -> tuple[WidthLaw, list[Reference]]:
    """The width law, and the peaks that are typical: neither blended, shouldered, saturated nor of their own shape."""
    usable = [
        reference
        for reference in references.values()
        if reference.significance > SIGNIFICANCE_NEEDED
        and reference.share > 0.5
        and not rolling.saturated[reference.ion]
    ]
    # A shoulder shows as a worse fit than the other strong peaks have.
    shoulder = max(3 * _usual_misfit(usable), 0.01)
    clean = [reference for reference in usable if reference.misfit <= shoulder]
    if not clean:
        return summed.fitter.model.width, []
    # Far below them a flawed peak still beats an extrapolation, since light ions seldom blend.
    lightest = min(reference.mz for reference in clean)
    light = [r for r in usable if r.mz < lightest / FAR_BEYOND and r.misfit < MISSHAPEN]
    mz, fwhm, sigma = np.array(
        [(r.mz, r.fwhm, np.hypot(r.fwhm_relative_sigma, 0.5 * r.misfit)) for r in clean + light]
    ).T
    width, on_line = fit_width_law(mz, fwhm, sigma)
    return width, [reference for reference, kept in zip(clean, on_line, strict=False) if kept]


def _usual_misfit(references: list[Reference]) -> float:
    """The median over the peaks that are strong enough to show one."""
    strongest = sorted(references, key=lambda reference: reference.squared_misfit_sigma)[: max(len(references) // 3, 3)]
    return float(np.median([reference.misfit for reference in strongest])) if strongest else 0.0


def _shape_error(typical: list[Reference], shape_ions: float) -> float:
    # The fit to the references cannot show the noise that the shape has taken over from them.
    return float(np.sqrt(_usual_misfit(typical) ** 2 + 4 / shape_ions + _SMALLEST_SHAPE_ERROR**2))


def _own_shapes(summed: SummedFit, references: dict[int, Reference], model: PeakModel) -> dict[int, OwnShape]:
    own = {}
    for reference in references.values():
        mz = np.array(reference.mz)
        ratio = reference.fwhm / float(model.width.fwhm_bins(mz))
        odd_width = abs(ratio - 1) > 0.03 + 4 * reference.fwhm_relative_sigma
        odd_shape = reference.misfit > 0.01 + 2 * model.shape_error
        if reference.area > DOMINANT_SHARE * summed.fit.area.sum() and (odd_width or odd_shape):
            shift = reference.centre - model.calibration.law.bin(reference.mz)
            own[reference.ion] = OwnShape(
                float(np.clip(shift, -reference.fwhm / 4, reference.fwhm / 4)), ratio, reference.misfit
            )
    return own


def _distrust_misfits(summed: SummedFit, rolling: SummedCells) -> SummedFit:
    """Give less weight to the flanks where the sum shows what the model lacks: ringing, or an unlisted neighbour.

    The cores keep their weight, or the fit would sink to the lower envelope of any peak that it does not match.
    Where the misfit is slight, or the peak has its own shape, all the signal is taken to be the listed ions'.
    """
    fitter, fit = summed.fitter, summed.fit
    placed, model = fitter.placed, fitter.model
    usual = np.full(summed.cells.size, model.shape_error**2)
    flank = ~fitter.grid.near(placed.centre, 0.6 * placed.fwhm)
    misfit = np.where(fit.misfit < _SLIGHT_MISFIT, fit.misfit, 0.0)
    for ion, own in model.own_shapes.items():
        misfit[placed.group[placed.ion == ion]] = max(own.misfit, model.shape_error)
    first, stop = placed.basis.group_first_cell, placed.basis.group_stop_cell
    group = np.repeat(np.arange(first.size), stop - first)
    cell = np.arange(group.size) + np.repeat(stop - np.cumsum(stop - first), stop - first)
    top = np.full(first.size, 1e-30)
    np.maximum.at(top, group, fit.peaks[cell])
    # Variance in proportion to the signal, as for counts, makes the fitted area equal the summed one. Without some
    # of it the far flanks would steer the fit of a long sum.
    usual[cell] += (_FLANK_SHARE * model.shape_error**2 + misfit[group] ** 2) / np.maximum(
        fit.peaks[cell] / top[group], 1e-4
    )
    flank[cell[misfit[group] > 0]] = False
    noise = np.sqrt(summed.counting_variance(slice(None), fit.baseline + fit.peaks))
    for _ in range(2):
        surplus = flank * np.maximum(summed.cells - summed.fit.baseline - summed.fit.peaks - 4 * noise, 0.0)
        placed.basis.relative_variance[: usual.size] = (
            usual + np.minimum(surplus / np.maximum(summed.fit.peaks, noise), 30.0) ** 2
        )
        summed = fit_sum(fitter, rolling)
    return summed
