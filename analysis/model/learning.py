"""The slow part: calibration, width, shape, baseline and noise, learned from a rolling sum of spectra."""

from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.calibration.regression import Positions
from tofstream.analysis.method.method import Method
from tofstream.analysis.peaks.examination import Leeway
from tofstream.analysis.peaks.fitter import Fitter
from tofstream.analysis.peaks.guests import NONE_UNLISTED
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
from tofstream.analysis.vocabulary.mass_axis import Calibration
from tofstream.analysis.vocabulary.peak_shape import PeakShape
from tofstream.analysis.vocabulary.records import CalibrantState
from tofstream.kernels.drift import Anchors
from tofstream.kernels.fitting.judgement import DOMINANT_SHARE
from tofstream.kernels.fitting.row import RowPlan
from tofstream.kernels.held import Held, hold
from tofstream.kernels.jit import Indices, Mask

from .anchors import make_anchors
from .axis import learn_axis
from .calibrants import FAR_BEYOND, MISSHAPEN, Judgement, judge_calibrants
from .completion import complete, distant_guests, with_blend_errors, with_echoes, without_false_own_shapes
from .sum_fit import SumFitter, SummedCells, distrust_misfits, fit_sum
from .surface_ions import with_surface_shapes, without_robbing_guests

_SMALLEST_SHAPE_ERROR = 0.001


@dataclass(frozen=True, eq=False)
class ModelVersion:
    """One version of the model, and the evidence for it."""

    summed: SummedFit
    seconds: float  # in the rolling sum
    unit_masses: UnitMasses
    judgement: Judgement
    calibrant_references: list[Reference | None]
    anchors: Held[Anchors]
    row_plan: Held[RowPlan]
    shape_ions: float  # how many ions the shape rests on
    axis_points: Positions  # the peaks that the axis's curve rests on
    leeway: Leeway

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
    method: Method, rolling: SummedCells, saturated: Mask, start: PeakModel | Fitter, support: Positions, rounds: int
) -> ModelVersion:
    """A new version from the rolling sum: first the law, width and shape, then the axis's curve, then the guests.

    `saturated` marks the fitted ions that were clipped, and `support` holds the library's matches of the first lock.
    """
    settings = method.settings
    sums = SumFitter(method.table, settings.uncertainty, rolling)
    summed = fit_sum(start, rolling) if isinstance(start, Fitter) else sums.first_fit(start)
    summed = without_robbing_guests(method, sums, summed)
    guests = summed.fitter.model.guests if settings.peaks.guests else NONE_UNLISTED
    # Compensation reads the unlisted peaks off the residual.
    distant = distant_guests(summed) if guests.mz.size and not settings.calibration.compensate else NONE_UNLISTED
    if distant.mz.size < summed.fitter.model.guests.mz.size:
        summed = sums.refit(replace(summed.fitter.model, guests=distant), summed)
    for _ in range(rounds):
        summed = with_surface_shapes(method, sums, summed)
        model, judgement, shape_ions = _improved_model(method, summed, saturated, support)
        summed = sums.refit(model, summed)

    is_trusted = np.array([state == CalibrantState.USED for state in judgement.states])
    axis = learn_axis(sums, summed, method.calibrant_index[is_trusted])
    summed = axis.summed
    if distant.mz.size < guests.mz.size:
        summed = sums.refit(replace(summed.fitter.model, guests=guests), summed)
    summed = with_surface_shapes(method, sums, summed)
    if settings.peaks.guests:
        summed = without_false_own_shapes(sums, summed, axis.leeway, method.lone_ions)
        summed, found = complete(sums, summed, axis.leeway)
    else:
        summed, found = with_echoes(sums, summed, axis.leeway)
    summed = with_blend_errors(distrust_misfits(summed, rolling), found)

    calibrants = _placed_calibrants(method, summed.fitter)
    references = _measure(summed, calibrants[calibrants >= 0], calibrants, summed.fitter.model.shape)
    measured = [references.get(placed) for placed in calibrants]
    fitter = summed.fitter
    unit_masses = UnitMasses(fitter, settings.ions.unit_masses)
    anchors = make_anchors(summed, calibrants, measured, judgement.states)
    row_plan = RowPlan(
        fitter.precision, unit_masses.windows, unit_masses.unmixing, anchors, fitter.table.mz.size, calibrants.size
    )
    return ModelVersion(
        summed=summed,
        seconds=rolling.seconds,
        unit_masses=unit_masses,
        judgement=judgement,
        calibrant_references=measured,
        anchors=hold(anchors),
        row_plan=hold(row_plan),
        shape_ions=shape_ions,
        axis_points=axis.points,
        leeway=axis.leeway,
    )


def _improved_model(
    method: Method, summed: SummedFit, saturated: Mask, support: Positions
) -> tuple[PeakModel, Judgement, float]:
    """From free measurements of the best peaks. With the calibrants' judgement and the ions behind the shape."""
    model = summed.fitter.model
    calibrants = _placed_calibrants(method, summed.fitter)
    wanted = np.union1d(choose_references(summed), calibrants[calibrants >= 0])
    references = _measure(summed, wanted, calibrants, model.shape)
    is_atypical = saturated | method.is_surface_ion
    _, typical = _fit_widths(summed, references, is_atypical)
    shape = method.pinned_shape or (fit_shape(summed, typical) if typical else model.shape)
    if shape is not model.shape:
        references = _measure(summed, wanted, calibrants, shape)
    width, typical = _fit_widths(summed, references, is_atypical)
    measured = [references.get(placed) for placed in calibrants]
    judgement = judge_calibrants(
        summed,
        measured,
        calibrants >= 0,
        saturated[method.calibrant_index],
        width,
        support[~np.isin(np.round(support.mz, 3), np.round(method.table.mz[method.is_surface_ion], 3))],
        method.settings.calibration,
        method.is_surface_ion[method.calibrant_index],
    )
    shape_ions = sum(reference.area for reference in typical) / summed.noise.factor
    shape_error = model.shape_error
    if typical:
        shape_error = _shape_error(typical, np.inf if method.pinned_shape else shape_ions)
    improved = PeakModel(
        calibration=judgement.fit.through(model.calibration),
        width=pinned_width(method, judgement.fit.law) or width,
        shape=shape,
        shape_error=shape_error,
        guests=model.guests,
        usual_misfit=_usual_misfit(typical) if typical else model.usual_misfit,
    )
    own_shapes = _own_shapes(method, summed, references, improved) | model.surface_shapes
    return replace(improved, own_shapes=own_shapes), judgement, shape_ions


def _placed_calibrants(method: Method, fitter: Fitter) -> Indices:
    place = np.full(fitter.table.mz.size, -1)
    place[fitter.placed.ion] = np.arange(fitter.placed.ion.size)
    return place[method.calibrant_index]


def _measure(summed: SummedFit, wanted: Indices, calibrants: Indices, shape: PeakShape) -> dict[int, Reference]:
    measured = (measure_reference(summed, int(placed), shape, placed in calibrants) for placed in wanted)
    return {reference.placed: reference for reference in measured if reference is not None}


def _fit_widths(
    summed: SummedFit, references: dict[int, Reference], is_atypical: Mask
) -> tuple[WidthLaw, list[Reference]]:
    """The width law, and the peaks that are typical: neither blended, shouldered nor marked as atypical."""
    usable = [
        reference
        for reference in references.values()
        if reference.significance > SIGNIFICANCE_NEEDED and reference.share > 0.5 and not is_atypical[reference.ion]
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


def _own_shapes(
    method: Method, summed: SummedFit, references: dict[int, Reference], model: PeakModel
) -> dict[int, OwnShape]:
    own = {}
    for reference in references.values():
        mz = np.array(reference.mz)
        ratio = reference.fwhm / float(model.width.fwhm_bins(mz))
        odd_width = abs(ratio - 1) > 0.03 + 4 * reference.fwhm_relative_sigma
        odd_shape = reference.misfit > 0.01 + 2 * model.shape_error
        is_dominant = reference.area > DOMINANT_SHARE * summed.fit.area.sum()
        is_lone = reference.ion in method.lone_ions and reference.significance > SIGNIFICANCE_NEEDED
        if (is_dominant or is_lone) and (odd_width or odd_shape):
            shift = reference.centre - float(model.calibration.bin(mz))
            own[reference.ion] = OwnShape(
                float(np.clip(shift, -reference.fwhm / 4, reference.fwhm / 4)), ratio, reference.misfit
            )
    return own
