"""The figures of the inspection page."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from tofstream.analysis.vocabulary.records import CalibrantState, Floats, resolving_power_at
from tofstream.reports.figures import label_axes, new_figure, plain

from .gathering import Inspection

_GUEST_COLOUR = "#c23bd4"


def against_time(axes: Axes, inspection: Inspection, title: str, y: str, time: Floats | None = None) -> Floats:
    """Label the axes, and return the x values of `time`, or of the inspection's own."""
    time = inspection.time if time is None else time
    if inspection.end_time - inspection.start_time < 600:
        label_axes(axes, title, "seconds from the start", y)
        return time - inspection.start_time
    label_axes(axes, title, "UTC", y)
    locator = AutoDateLocator(maxticks=7)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return time / 86400


def _by_use(axes: Axes, inspection: Inspection, values: Floats) -> None:
    state = inspection.model["calibrant_state"]
    used = state == CalibrantState.USED
    doubted = ~used & (state != CalibrantState.WEAK)
    axes.plot(inspection.calibrant_mz[used], values[used], "o", color="C0", label="calibrants in use")
    if np.isfinite(values[doubted]).any():
        axes.plot(inspection.calibrant_mz[doubted], values[doubted], "x", color="C3", label="set aside")
    axes.legend(fontsize=8)


def drift(inspection: Inspection) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    x = against_time(axes, inspection, "Drift that the calibration has followed", "apparent change of m/z (ppm)")
    p1, p2, p3 = inspection.calibration.T
    first = int(np.isfinite(p1).argmax())
    measured = inspection.ion_mz[inspection.model["ion_group"] >= 0]
    if not measured.size:
        measured = inspection.calibrant_mz
    for mz in np.unique(np.round(np.quantile(measured, [0.1, 0.8]))):
        flight = p1 * mz**p3
        shift_bins = flight + p2 - flight[first] - p2[first]
        axes.plot(x, 1e6 * shift_bins / (p3 * flight), lw=1, label=f"m/z {mz:.0f}")
    axes.legend(fontsize=8)
    return figure


def residuals_in_time(inspection: Inspection) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    x = against_time(
        axes, inspection, "Residuals of the steadiest calibrants, in each spectrum", "found − true m/z (ppm)"
    )
    residual = inspection.calibrant_residual_ppm
    seen = np.flatnonzero(
        (inspection.model["calibrant_state"] == CalibrantState.USED) & np.isfinite(residual).any(axis=0)
    )

    def unsteadiness(k: int) -> tuple[bool, float]:
        is_mostly_missing = np.isfinite(residual[:, k]).mean() < 0.5
        return bool(is_mostly_missing), float(np.nanstd(residual[:, k]))

    steadiest = sorted(seen.tolist(), key=unsteadiness)[:5]
    for k in reversed(steadiest):
        axes.plot(x, residual[:, k], ".", ms=3 if x.size > 100 else 6, label=plain(inspection.calibrants[k]))
    if steadiest:
        figure.legend(fontsize=8, loc="outside right center")
    return figure


def residuals_by_mass(inspection: Inspection) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    label_axes(axes, "Residuals in the rolling sum", "m/z", "found − true m/z (ppm)")
    axes.axhline(0, color="grey", lw=0.8)
    _by_use(axes, inspection, inspection.model["calibrant_residual"])
    return figure


def axis_curve(inspection: Inspection) -> Figure:
    """The model must have one."""
    model = inspection.model
    figure = new_figure()
    axes = figure.subplots()
    label_axes(axes, "Bend of the mass axis, which the fit allows for", "m/z", "m/z by the law − true m/z (ppm)")
    fitted_mz = np.concatenate([inspection.ion_mz[model["ion_group"] >= 0], inspection.guests.mz])
    if not fitted_mz.size:
        fitted_mz = inspection.calibrant_mz
    mz = np.linspace(0.9 * fitted_mz.min(), 1.05 * fitted_mz.max(), 400)
    curve = np.interp(mz, model["axis_mz"], model["axis_curve"])
    sigma = np.interp(mz, model["axis_mz"], model["axis_curve_sigma"])
    axes.axhline(0, color="grey", lw=0.8)
    axes.fill_between(mz, curve - sigma, curve + sigma, color="C0", alpha=0.25, lw=0, label="error of a position")
    axes.plot(mz, curve, color="C0", label="curve", zorder=3)
    shown = np.count_nonzero(np.isfinite(model["axis_point_mz"]))
    label = f"its {shown} peaks" if shown == model["axis_peaks"] else f"{shown} of its {model['axis_peaks']} peaks"
    if shown:
        point_mz, ppm, error = (model[f"axis_point_{name}"] for name in ("mz", "residual", "sigma"))
        # A few imprecise points must not flatten the curve, so the others set the range.
        is_precise = error <= 3 * np.nanmedian(error)
        axes.update_datalim(np.column_stack([point_mz, ppm])[is_precise])
        axes.margins(y=0.2)
        axes.set_ylim(axes.get_ylim())
        axes.errorbar(point_mz, ppm, error, fmt=".", ms=3, color="black", ecolor="silver", elinewidth=0.7, label=label)
    figure.legend(fontsize=8, loc="outside lower center", ncols=3, frameon=False)
    return figure


def resolving_power(inspection: Inspection) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    label_axes(axes, "Resolving power", "m/z", "m / FWHM")
    model = inspection.model
    measured = np.append(
        inspection.ion_mz[model["ion_group"] >= 0], inspection.calibrant_mz[np.isfinite(model["calibrant_residual"])]
    )
    mz = np.linspace(measured.min(initial=model["mz"][-1]), measured.max(initial=1), 200)
    axes.plot(mz, resolving_power_at(mz, model["resolving_power"]), color="black", lw=1, label="model")
    _by_use(axes, inspection, model["calibrant_resolving_power"])
    axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
    return figure


def shape(inspection: Inspection, logarithmic: bool) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    label_axes(axes, "Its tails" if logarithmic else "Peak shape", "distance from the apex (FWHM)", "relative height")
    offset = inspection.model["offset"]
    height = inspection.model["shape"]
    axes.plot(offset, height / height.max(), label="in use")
    axes.plot(offset, np.exp(-4 * np.log(2) * offset**2), "--", color="grey", lw=1, label="Gaussian")
    if logarithmic:
        axes.set(ylim=(1e-5, 1.5), yscale="log")
    else:
        axes.set_xlim(-3, 3)
    axes.legend(fontsize=8)
    return figure


def average_spectrum(mz: Floats, signal: Floats, polarity: str) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    label_axes(axes, f"Mean {polarity} spectrum of the calibrated particles", "m/z", "signal in 0.02 Th")
    axes.plot(mz, signal, lw=0.7)
    axes.set_yscale("symlog", linthresh=max(0.01 * signal.max(), 1e-30))
    return figure


def fit(inspection: Inspection, rank: int) -> Figure:
    model = inspection.model
    figure = new_figure(height_inches=3.8)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    mz = model["fit_mz"][rank]
    data = model["fit_data"][rank]
    baseline = model["fit_baseline"][rank]
    total = model["fit_model"][rank]
    misfit = model["fit_misfit"][rank]
    verdict = f"misfit {100 * misfit:.2g} %" if misfit else "fits within the noise"
    label_axes(top, f"m/z {np.nanmean(mz):.0f}: {verdict}", "", "ions/s per Th")
    label_axes(bottom, "", "m/z", "residual")
    for ion, component in zip(model["fit_component_ion"][rank], model["fit_component"][rank], strict=True):
        if ion >= 0:
            top.fill_between(mz, baseline, baseline + component, alpha=0.35, label=plain(inspection.ions[ion]))
    guest_mz = model["fit_component_guest_mz"][rank] if "fit_component_guest_mz" in model else np.empty(0)
    for part in np.flatnonzero(np.isfinite(guest_mz)):
        height = baseline + model["fit_component"][rank][part]
        label = f"guest {guest_mz[part]:.3f}"
        top.fill_between(mz, baseline, height, facecolor="none", edgecolor=_GUEST_COLOUR, hatch="////", label=label)
    top.plot(mz, total, color="C3", lw=1.2, label="sum, with others' isotopes")
    top.plot(mz, baseline, color="grey", lw=0.8, label="baseline")
    top.plot(mz, data, ".", color="black", ms=4, label="data")
    top.legend(fontsize=7)
    bottom.axhline(0, color="grey", lw=0.8)
    bottom.plot(mz, data - total, ".-", color="black", lw=0.6, ms=3)
    bottom.ticklabel_format(axis="x", useOffset=False)
    return figure
