"""Noise from three rates in a row. Their second difference ignores a steady rise or fall."""

from .jit import Floats, inlined, inner_kernel

_BURST_RATIO, _BURST_SHARE = 8.0, 0.4
_FEWEST_DIFFERENCES = 3


@inlined
def _variance(first: float, middle: float, last: float, seconds: float) -> float:
    return ((first - 2 * middle + last) * seconds) ** 2 / 6


@inner_kernel
def add_unless_burst(
    first: Floats, middle: Floats, last: Floats, seconds: float, squares: Floats, level: Floats, count: float
) -> bool:
    """Add to `squares` and `level`, which hold `count` differences. False if many windows are far noisier."""
    far_out = 0
    for k in range(first.size):
        far_out += _variance(first[k], middle[k], last[k], seconds) * count > _BURST_RATIO * squares[k]
    if count >= _FEWEST_DIFFERENCES and far_out > _BURST_SHARE * first.size:
        return False
    for k in range(first.size):
        squares[k] += _variance(first[k], middle[k], last[k], seconds)
        level[k] += (first[k] + 4 * middle[k] + last[k]) * seconds / 6
    return True
