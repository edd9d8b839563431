"""opentof 0.3.0's constrained fit against `tofstream process`, on 60 spectra of the main workload.

The peer is given the true shape, width and baseline, and the true calibration: once for the batch, or for each of
three spectra. We are given none of these. Errors are those of single spectra, for ions of 100 ions/s or more.
It needs Python 3.12 or later in an environment of its own, with `pip install opentof==0.3.0`:

OPENTOF_PYTHON=that/bin/python python benchmarks/peer.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np

SPECTRA, SPECTRA_ONE_BY_ONE = 60, 3


def as_peer(folder):
    import dask.array

    # On import it would raise its own priority.
    with patch("psutil.Process.nice"):
        from opentof.peak_fitting import full_fitting_integration_constrained

    given, found = dict(np.load(folder / "given.npz")), {}

    def shape(x, height, centre, fwhm):
        return height * np.interp((x - centre) / fwhm, given["offsets"], given["heights"], 0, 0)

    shape.ps_sigma = 2.35482 * np.trapezoid(given["heights"], given["offsets"])
    labels, bins = given["labels"].tolist(), np.arange(given["samples"].shape[1], dtype=float)
    for name, count, laws in (
        ("batch", SPECTRA, given["laws"].mean(axis=0, keepdims=True)),
        ("each", SPECTRA_ONE_BY_ONE, given["laws"]),
    ):
        calibration = {"interval_indices": np.arange(count) % len(laws), "batch_params": laws, "mass_cal_mode": 0}
        samples, began = dask.array.from_array(given["samples"][:count], chunks=-1), time.perf_counter()
        table = full_fitting_integration_constrained(
            labels, samples, calibration, bins, bins, lambda mz: mz / 4000, "custom", shape, verbose=False
        )
        found[f"{name}_seconds"] = (time.perf_counter() - began) / count
        found[name] = table[[f"{label}_area" for label in labels]].to_numpy()
    np.savez(folder / "found.npz", **found)


def main():
    from speed import baseline_seconds
    from truth import process_main_workload

    from tofstream.simulator.shapes import area_below

    if "OPENTOF_PYTHON" not in os.environ:
        print("not run: OPENTOF_PYTHON is not set")
        return
    with tempfile.TemporaryDirectory() as scratch:
        instrument, made, (ours, *_) = process_main_workload(folder := Path(scratch), SPECTRA)
        offsets = np.linspace(-6, 6, 1201)
        heights = np.gradient(area_below(instrument.shape, offsets))
        np.savez(
            folder / "given.npz",
            samples=np.array([spectrum.samples - instrument.baseline_per_bin_second for spectrum, _ in made]),
            laws=[truth.calibration[:2] for _, truth in made],
            labels=instrument.ions[1:],  # the first is an isotopologue, which it spells otherwise
            offsets=offsets,
            heights=heights / heights.max(),
        )
        # It writes below the home folder.
        environment = os.environ | {"HOME": scratch, "USERPROFILE": scratch, "MPLBACKEND": "Agg"}
        subprocess.run([os.environ["OPENTOF_PYTHON"], __file__, folder], env=environment, cwd=folder, check=True)
        theirs = dict(np.load(folder / "found.npz"))
    true = made[0][1].moment.rates[1:]
    print(f"baseline {1e3 * baseline_seconds(instrument, made[0][0]):.0f} ms")
    for name, rates, seconds in (
        ("opentof, one calibration", theirs["batch"], theirs["batch_seconds"]),
        ("tofstream", ours[:, 1:], None),
        ("opentof, one for each", theirs["each"], theirs["each_seconds"]),
        ("tofstream, the same three", ours[:SPECTRA_ONE_BY_ONE, 1:], None),
    ):
        errors = np.sqrt(np.mean((rates / true - 1) ** 2, axis=0))[true >= 100]
        cost = f"; {1e3 * seconds:.0f} ms a spectrum" if seconds else ""
        print(
            f"{name:25} rms error {np.median(errors):.1%} in the median, {np.quantile(errors, 0.9):.1%} at 90 %{cost}"
        )


if __name__ == "__main__":
    as_peer(Path(sys.argv[1])) if sys.argv[1:] else main()
