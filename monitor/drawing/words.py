"""Numbers and times as an operator reads them."""

import math
from datetime import UTC, datetime, timedelta
from enum import IntFlag

from tofstream.analysis.vocabulary.records import flag_names


def number(value: float, digits: int = 3) -> str:
    """To about that many digits, with M or G when it is large; "-" if it is missing."""
    if not math.isfinite(value):
        return "-"
    for prefix, size in (("G", 1e9), ("M", 1e6)):
        if abs(value) >= size:
            return f"{value / size:.{digits}g}{prefix}"
    return f"{value:.0f}" if abs(value) >= 10**digits - 0.5 else f"{value:.{digits}g}"


def with_error(value: float, sigma: float) -> str:
    """Rounded to what the error allows."""
    if not (math.isfinite(value + sigma) and 1e-6 < sigma < 1e6):
        return number(value)
    decimals = max(1 - math.floor(math.log10(sigma)), 0)
    return f"{value:.{decimals}f} ± {sigma:.{decimals}f}"


def duration(seconds: float) -> str:
    """In the largest unit of which there are two."""
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 2 else f"{seconds:.2g} s"


def moment(time: float, form: str = "%Y-%m-%d %H:%M:%S") -> str:
    """Unix seconds as a time in UTC, even far beyond the data, where a zoomed axis may reach."""
    seconds = min(max(float(time), -3e10), 2e11)
    return format(datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds), form)


def guest_name(mz: float) -> str:
    """A guest has no formula, so it goes by its m/z."""
    return f"guest {mz:.3f}"


def flag_words(flags: IntFlag) -> str:
    """The names of the flags that are set."""
    return ", ".join(flag_names(flags)).replace("_", " ")
