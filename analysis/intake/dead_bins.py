"""A few NaN bins are filled in from their neighbours, so that they cost only the ions that lie on them."""

import numpy as np

from tofstream.kernels.jit import Indices, Samples

NO_BINS: Indices = np.empty(0, np.int64)
# With more, the fault is the spectrum's and not some bins'.
_LARGEST_DEAD_SHARE = 1e-3
_ALWAYS_FEW = 4


def mask_dead_bins(samples: Samples) -> tuple[Samples, Indices]:
    """The samples with straight lines across their dead bins, and those bins. Too many are left as they are.

    The samples are (bin) or (step, bin), and are never changed in place.
    """
    # The maximum is the quickest pass that shows a NaN.
    if samples.dtype.kind != "f" or not np.isnan(samples.max(initial=0.0)):
        return samples, NO_BINS
    bins = samples.shape[-1]
    dead = np.flatnonzero(np.isnan(samples).reshape(-1, bins).any(axis=0))
    if dead.size == bins or dead.size > max(_LARGEST_DEAD_SHARE * bins, _ALWAYS_FEW):
        return samples, NO_BINS
    beside = np.setdiff1d(np.clip(np.concatenate([dead - 1, dead + 1]), 0, bins - 1), dead)
    filled = np.array(samples, order="C")
    with np.errstate(all="ignore"):
        for row in filled.reshape(-1, bins):
            row[dead] = np.interp(dead, beside, row[beside])
    return filled, dead


def note_on_dead_bins(spectra: int, most_bins: int) -> str:
    return (
        f"up to {most_bins} dead (NaN) bin(s) were masked in {spectra} spectra,"
        " and any ion that lies on one is flagged dead_bins"
    )
