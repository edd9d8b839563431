"""How much a day adds to the archive."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tofstream.analysis.vocabulary.records import Layout

from .layout import MODEL_COLUMNS, TEXT, Column, fixed_datasets, interval_columns, spectrum_columns

_DAY_SECONDS = 86400.0
_TEXT_BYTES = 48  # a reference, and a short text in the heap
_AUX_AND_GUEST_BYTES = 512  # one chunk's width of each
_INDEX_SHARE = 0.01
_COMPRESSED_SHARE = 0.57  # simulated instruments give 0.45 for particles, and 0.56 to 0.61 for the others


class DailySize(NamedTuple):
    written_megabytes: float
    compressed_megabytes: float


def daily_size(layout: Layout, spectrum_seconds: float, interval_seconds: float, model_seconds: float) -> DailySize:
    """With a spectrum, an interval and a new model every so many seconds. Raw spectra are not counted."""
    lengths = {fixed.path: len(fixed.values) for fixed in fixed_datasets(layout)}

    def row_bytes(columns: Sequence[Column]) -> int:
        return sum(
            (_TEXT_BYTES if column.dtype == TEXT else np.dtype(column.dtype).itemsize)
            * math.prod(lengths[dimension] for dimension in column.dimensions)
            for column in columns
        )

    bytes_per_second = (
        (row_bytes(spectrum_columns(layout)) + _AUX_AND_GUEST_BYTES) / spectrum_seconds
        + row_bytes(interval_columns(layout)) / max(interval_seconds, spectrum_seconds)
        + row_bytes(MODEL_COLUMNS) / max(model_seconds, spectrum_seconds)
    )
    megabytes = (1 + _INDEX_SHARE) * bytes_per_second * _DAY_SECONDS / 1e6
    return DailySize(megabytes, _COMPRESSED_SHARE * megabytes)
