"""The fits of the operator's calibrations."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tofstream.analysis.species.aerosol.calibration.air import PARENTS, AirCalibration, Ratio
from tofstream.analysis.species.aerosol.calibration.efficiency import Efficiency
from tofstream.analysis.species.aerosol.calibration.size import SizeFit
from tofstream.analysis.species.aerosol.size import velocity
from tofstream.analysis.species.gas.standard import Response, TransmissionFit
from tofstream.analysis.vocabulary.records import Floats
from tofstream.reports.figures import label_axes, new_figure

_AIR_IONS = {15: "¹⁵N⁺", 16: "O⁺", 29: "¹⁵NN⁺", 40: "Ar⁺", 44: "CO₂⁺"}
_MOST_POINTS = 40


def efficiency_figure(result: Efficiency) -> Figure:
    figure = new_figure(6, 4)
    axes = figure.subplots()
    label_axes(axes, "Ionisation efficiency", "nitrate in singly charged particles (pg/s)", "NO+ and NO2+ (ions/s)")
    x = np.array([0.0, 1.05 * result.nitrate_picograms_per_second.max()])
    line = result.ions_per_picogram * x
    axes.fill_between(
        x, line * (1 - result.total_error), line * (1 + result.total_error), alpha=0.15, label="total uncertainty"
    )
    axes.plot(x, line, label=f"{result.ions_per_picogram:.5g} ions/pg")
    axes.plot(result.nitrate_picograms_per_second, result.nitrate_ions_per_second, "o", color="black", label="steps")
    axes.legend(fontsize=9)
    return figure


def size_figure(fits: Sequence[SizeFit]) -> Figure:
    figure = new_figure(6, 4)
    axes = figure.subplots()
    label_axes(axes, "Size calibration", "vacuum aerodynamic diameter (nm)", "particle velocity (m/s)")
    for fit in fits:
        diameter_nm = np.geomspace(0.7 * fit.diameter_nm.min(), 1.4 * fit.diameter_nm.max())
        [line] = axes.semilogx(diameter_nm, velocity(fit.curve, diameter_nm), label=f"{fit.curve.pressure:g} hPa")
        axes.plot(fit.diameter_nm, fit.metres_per_second, "o", color=line.get_color())
    axes.legend(fontsize=9)
    return figure


def gas_figure(responses: Mapping[str, Response], transmission: TransmissionFit | None) -> Figure:
    """Each compound's line, and the transmission curve if there is one."""
    figure = new_figure(11 if transmission else 6.5, 4.5)
    panels = figure.subplots(1, 2 if transmission else 1, squeeze=False)[0]
    label_axes(panels[0], "Sensitivities", "mixing ratio (ppb)", "ions/s for each 1e6 primary ions/s")
    for k, (label, response) in enumerate(responses.items()):
        ppb, signal, sigma = np.array([(level.ppb, level.signal, level.sigma) for level in response.levels]).T
        x = np.array([0.0, 1.05 * ppb.max()])
        style = ("-", "--", ":")[k // 10 % 3]
        [line] = panels[0].plot(x, response.blank + response.sensitivity * x, style, label=label.replace("$", r"\$"))
        panels[0].errorbar(ppb, signal, sigma, fmt="o", markersize=4, color=line.get_color())
    panels[0].legend(fontsize=8, ncols=1 + len(responses) // 12)
    if transmission is not None:
        axes = panels[1]
        label_axes(axes, "Transmission", "m/z", "relative to m/z 21")
        is_used = transmission.is_used
        axes.plot(*np.transpose(transmission.table), label="for the station")
        axes.plot(transmission.mz[is_used], transmission.measured[is_used], "o", color="black", label="compounds")
        if not is_used.all():
            axes.plot(
                transmission.mz[~is_used], transmission.measured[~is_used], "x", color="tab:red", label="not used"
            )
        axes.set_ylim(bottom=0)
        axes.legend(fontsize=9)
    return figure


def air_figure(result: AirCalibration, minutes: Floats, in_use: Mapping[int, float]) -> Figure:
    """Each ratio through the filtered period. `minutes` are those of the open spectra."""
    figure = new_figure(11, 6)
    *panels, last = figure.subplots(2, 3, sharex=True).ravel()
    for axes, (mz, ratio) in zip(panels, result.ratios.items(), strict=True):
        label_axes(axes, _AIR_IONS[mz], "minutes", f"m/z {mz} over {PARENTS[mz]}")
        _draw_ratio(axes, minutes, ratio)
        if mz in in_use:
            axes.axhline(in_use[mz], color="tab:red", linestyle="--", label="in use")
    label_axes(last, "Particles, which should be absent", "minutes", "main peaks over m/z 28")
    _draw_ratio(last, minutes, result.particles)
    last.axhline(0, color="grey", linewidth=0.8)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, fontsize=9)
    return figure


def _draw_ratio(axes: Axes, minutes: Floats, ratio: Ratio) -> None:
    groups = np.array_split(np.arange(minutes.size), min(minutes.size, _MOST_POINTS))
    times = [minutes[group].mean() for group in groups]
    axes.plot(times, [ratio.series[group].mean() for group in groups], ".", color="black", label="open spectra")
    axes.axhspan(ratio.value - ratio.sigma, ratio.value + ratio.sigma, alpha=0.2)
    axes.axhline(ratio.value, label="measured, with its error")
    axes.ticklabel_format(axis="y", useOffset=False)
