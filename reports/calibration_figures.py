"""The fits of the operator's calibrations."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from tofstream.analysis.species.aerosol.efficiency_calibration import Efficiency
from tofstream.analysis.species.aerosol.size import velocity
from tofstream.analysis.species.aerosol.size_calibration import SizeFit

from .figures import label_axes, new_figure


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
