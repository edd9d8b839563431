"""Places in an ordered array, for thousands of values in no order."""

import numpy as np

from .jit import Floats, Indices, kernel
from .lanes import entry


@kernel
def count_below(ordered: Floats, values: Floats) -> Indices:
    """As numpy's `searchsorted`, but 0 for NaN. All values take each step together, so that none waits for its own."""
    counts, left = np.zeros(values.size, np.int64), ordered.size
    while left:
        step = (left + 1) >> 1
        for k in range(values.size):
            counts[k] += step * (entry(ordered, counts[k] + step - 1) < values[k])
        left -= step
    return counts
