"""What the aerosol studies count as a silent error, and as a good value. For numbers or arrays, in µg/m³."""

import numpy as np


def silent_errors(error, truth, sigma, is_flagged):
    return np.logical_not(is_flagged) & (np.abs(error) > np.maximum(0.1 * truth, 4 * sigma))


def good_values(error, truth, is_flagged):
    return np.logical_not(is_flagged) & (np.abs(error) < np.maximum(0.1 * truth, 0.03))
