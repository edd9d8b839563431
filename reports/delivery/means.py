"""Means of intervals over other stretches of time, such as hours."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from tofstream.analysis.vocabulary.records import Floats

from .selection import Mask, check_average
from .series import Series

_SLACK_SECONDS = 1e-4  # the rounding of Unix times


@dataclass(frozen=True, eq=False)
class Slots:
    """Stretches of time, in order and apart, and the share of each source row that falls into each."""

    start: Floats
    end: Floats
    shares: Any  # sparse (slot, row)

    def total(self, column: NDArray[Any]) -> Floats:
        return np.asarray(self.shares @ column.astype(float))

    def has_any(self, mask: Mask) -> Mask:
        return self.total(mask) > 0

    def mean(self, values: Floats, weights: Floats) -> Floats:
        """Of the finite ones, or NaN."""
        weights = np.where(np.isfinite(values), weights, 0.0)
        return _ratio(self.total(weights * np.nan_to_num(values)), self.total(weights))

    def united(self, flags: NDArray[Any], counted: Mask) -> NDArray[np.int64]:
        """The bits that any counted row has."""
        united = np.zeros((self.start.size, *flags.shape[1:]), np.int64)
        pairs = self.shares.tocoo()
        np.bitwise_or.at(united, pairs.row, np.where(counted, flags, 0)[pairs.col])
        return united


@dataclass(frozen=True, eq=False)
class Means:
    """By slot and series; NaN where nothing counts."""

    value: Floats
    sigma: Floats
    detection_limit: Floats
    coverage: Floats  # the share of the slot's time


def by_overlap(row_start: Floats, row_end: Floats, start: Floats, end: Floats) -> Slots:
    """A row that straddles a border is shared out."""
    first = np.searchsorted(end, row_start + _SLACK_SECONDS, "right")
    counts = np.maximum(np.searchsorted(start, row_end - _SLACK_SECONDS, "left") - first, 0)
    rows = np.repeat(np.arange(row_start.size), counts)
    slots = first[rows] + np.arange(rows.size) - np.repeat(np.cumsum(counts) - counts, counts)
    overlap_seconds = np.minimum(row_end[rows], end[slots]) - np.maximum(row_start[rows], start[slots])
    shares = overlap_seconds / np.maximum((row_end - row_start)[rows], _SLACK_SECONDS)
    return Slots(start, end, csr_array((shares, (slots, rows)), shape=(start.size, row_start.size)))


def by_clock(series: Series, seconds: float) -> Slots:
    """Every hour, say, from the first interval to the last."""
    first = np.floor((series.start[0] + _SLACK_SECONDS) / seconds)
    edges = seconds * np.arange(first, np.ceil((series.end.max() - _SLACK_SECONDS) / seconds) + 1)
    return by_overlap(series.start, series.end, edges[:-1], edges[1:])


def by_interval(series: Series) -> Slots:
    """The archive's own. Parts with one start are joined, and none reaches into the next."""
    start, slots = np.unique(series.start, return_inverse=True)
    end = start.copy()
    np.maximum.at(end, slots, series.end)
    end[:-1] = np.minimum(end[:-1], start[1:])
    return Slots(start, end, csr_array((np.ones(slots.size), (slots, np.arange(slots.size)))))


def by_option(series: Series, average_seconds: float | None) -> Slots:
    """As `--average` asks, and only those that hold an interval."""
    if average_seconds is None:
        return by_interval(series)
    for interval_seconds in np.unique(series.nominal_seconds).tolist():
        check_average(interval_seconds, average_seconds)
    numbers = np.unique(np.floor((series.start + _SLACK_SECONDS) / average_seconds))
    return by_overlap(series.start, series.end, numbers * average_seconds, (numbers + 1) * average_seconds)


def means_of(series: Series, slots: Slots, counted: Mask) -> Means:
    """Weighted by the sample time within the slot, but particles add up. Systematic errors do not shrink."""
    is_count = np.array([unit == "particles" for _, unit in series.keys])
    weight = np.where(counted, np.where(is_count, 1.0, series.sample_seconds[:, None]), 0.0)
    total_weight = slots.total(weight)
    total_weight = np.where(is_count, total_weight > 0, total_weight)
    squared_shares = slots.shares.power(2)

    def linear(column: Floats) -> Floats:
        return _ratio(slots.total(weight * np.where(counted, column, 0.0)), total_weight)

    def in_quadrature(variance: Floats) -> Floats:
        return _ratio(np.sqrt(squared_shares @ (weight**2 * np.where(counted, variance, 0.0))), total_weight)

    systematic = np.nan_to_num(series.systematic_sigma)
    random = in_quadrature(np.maximum(series.sigma**2 - systematic**2, 0.0))
    covered_seconds = slots.total(counted * series.measured_seconds[:, None])
    return Means(
        value=linear(series.value),
        sigma=np.hypot(random, linear(systematic)),
        detection_limit=in_quadrature(series.detection_limit**2),
        coverage=np.minimum(_ratio(covered_seconds, (slots.end - slots.start)[:, None]), 1.0),
    )


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.asarray(above / np.where(below > 0, below, np.nan))
