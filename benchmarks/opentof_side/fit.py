"""The half of peer.py that runs in opentof's own environment: it fits each `*.given.npz` of a folder."""

import sys
import time
from pathlib import Path
from unittest.mock import patch

import dask.array
import numpy as np

# On import it would raise its own priority.
with patch("psutil.Process.nice"):
    from opentof.mass_calibration import determine_baseline
    from opentof.peak_fitting import full_fitting_integration_constrained

FWHM_PER_SIGMA = 2.35482
MODE_BY_PARAMETERS = {2: 0, 5: 4}


def less_own_baseline(samples, bin_width):
    window_bins = samples.size // 1000  # its default, which it would print
    return determine_baseline(samples, fs=1 / bin_width, window_size=window_bins, plot_flag=False)[0]


def fit(samples, given):
    """The areas as (spectrum, ion). The spectra take turns among the laws."""
    offsets, heights, laws, labels = given["offsets"], given["heights"], given["laws"], given["labels"].tolist()

    def shape(mz, height, centre, fwhm):
        return height * np.interp((mz - centre) / fwhm, offsets, heights, 0, 0)

    def width(mz):
        # Its callers ask for one m/z at a time, for which a plain formula is much quicker than a table.
        return (of_peak * mz**2 + of_bin * mz) ** 0.5

    of_peak, of_bin = given["squared_widths"].tolist()
    shape.ps_sigma = FWHM_PER_SIGMA * np.trapezoid(heights, offsets)
    calibration = {
        "interval_indices": np.arange(len(samples)) % len(laws),
        "batch_params": laws,
        "mass_cal_mode": MODE_BY_PARAMETERS[laws.shape[1]],
    }
    bins = np.arange(samples.shape[1], dtype=float)
    spectra = dask.array.from_array(samples, chunks=-1, name=False)
    table = full_fitting_integration_constrained(
        labels, spectra, calibration, bins, bins, width, "custom", shape, verbose=False
    )
    return table[[f"{label}_area" for label in labels]].to_numpy()


def main(folder):
    for path in sorted(folder.glob("*.given.npz")):
        given = dict(np.load(path))
        samples = given["samples"] - given["baseline"]
        if given["own_baseline_too"]:
            samples = np.vstack([samples, *(less_own_baseline(one, given["bin_width"]) for one in given["samples"])])
        began = time.process_time()
        rates = fit(samples, given)
        np.savez(str(path).replace(".given.", ".found."), rates=rates, seconds=time.process_time() - began)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
