"""Measures the step in the signal at each expected switch, and fits the valve's timing to those steps."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Mask

from .readings import Series, median
from .timing import OPENS, Schedule, Switches, Timing

# In blocks from a switch: the edge lies within the first, and the levels are taken from there to the second.
_EDGE_REACH = 0.25
_LEVEL_REACH = 0.7
# Long blocks are measured only near their ends, since the aerosol changes.
MOST_READINGS_IN_A_BLOCK = 60
FEWEST_SWITCHES = 3
RECENT_SWITCHES = 4
_SIGMAS_TO_BE_SEEN = 6.0
_LARGEST_SLIP = 0.05
_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Edges:
    """One value for each switch that has readings on both sides. Levels are in ions/s."""

    switches: Switches
    block: Floats  # the shorter of its two
    closed: Floats  # the level on the background's side
    step: Floats  # from there to the sample's
    step_sigma: Floats
    floor: Floats  # `closed`, or its neighbours' where a wrong timing has let the sample into it
    lateness_times_step: Floats

    def __len__(self) -> int:
        return self.step.size

    @cached_property
    def usable_step(self) -> Floats:
        """Above the floor. One that is not clear by itself takes the mean of all such, so as not to divide by noise."""
        height = self.step + self.closed - self.floor
        is_clear = height > 5 * self.step_sigma
        if is_clear.all():
            return height
        return np.where(is_clear, height, max(height[~is_clear].mean(), 1e-3 * self.step_sigma.min()))

    def mean_step(self, which: slice) -> tuple[float, float]:
        """With its error from the noise. Neighbours share a level, so each counts half."""
        steps = self.step[which]
        return float(steps.mean()), float(np.sqrt(2 * np.mean(self.step_sigma[which] ** 2) / steps.size))

    @property
    def alternate(self) -> bool:
        """Whether the steps stand out of the noise, and agree too well for changes of the aerosol."""
        if len(self) < FEWEST_SWITCHES:
            return False
        sigmas = self.step / self.step_sigma
        limit = max(3.0, 1.5 * median(np.abs(sigmas)))
        sigmas = np.clip(sigmas, -limit, limit)
        total = sigmas.sum() / np.sqrt(2 * len(self))
        return bool(total > _SIGMAS_TO_BE_SEEN and total > 2.5 * sigmas.std(ddof=1))


def measure_edges(series: Series, switches: Switches) -> Edges:
    """A switch's time comes from the area under the signal, which holds for any shape and between two spectra."""
    gaps = np.diff(switches.time)
    block = np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf))
    block = np.clip(block, 1e-3, MOST_READINGS_IN_A_BLOCK * series.usual_length)
    reaches = np.array([-_LEVEL_REACH, -_EDGE_REACH, _EDGE_REACH, _LEVEL_REACH])
    bounds = np.clip(switches.time + np.outer(reaches, block), series.start[0], series.end[-1])
    area, measured = (np.diff(integral, axis=0) for integral in series.integrals(bounds))
    span = np.diff(bounds, axis=0)
    is_covered = ((span > 0.15 * block) & (measured > 0.3 * span)).all(axis=0)
    area = area[:, is_covered]
    span = span[:, is_covered]
    measured = np.maximum(measured[:, is_covered], series.usual_length)
    direction = switches.direction[is_covered]
    before = area[0] / span[0]
    after = area[2] / span[2]
    closed = np.where(direction == OPENS, before, after)
    opened = np.where(direction == OPENS, after, before)
    sigma = series.noise * np.sqrt(series.usual_length * (1 / measured[0] + 1 / measured[2]))
    padded = np.concatenate([[np.inf], closed, [np.inf]])
    beside = np.minimum(padded[:-2], padded[2:])
    floor = np.where(closed > beside + 4 * sigma, beside, closed)
    return Edges(
        switches=Switches(switches.time[is_covered], direction),
        block=block[is_covered],
        closed=closed,
        step=opened - closed,
        step_sigma=sigma,
        floor=floor,
        lateness_times_step=direction * ((floor + opened) / 2 * span[1] - area[1]),
    )


@dataclass(frozen=True, eq=False)
class Sighting:
    """An alternation that the signal shows, with each reading's openness by the timing and as measured."""

    series: Series
    timing: Timing
    edges: Edges
    expected: Floats
    measured: Floats  # NaN far from the switches
    is_current: bool  # the latest switches agree with it


def fit_timing(series: Series, schedule: Schedule, timing: Timing, usual_slip: float | None) -> Sighting | None:
    """From a timing that is roughly right. None unless the signal alternates as behind a valve.

    The slip stays at `usual_slip` unless the steps show another. With None, it is always fitted.
    """
    for _ in range(_ROUNDS):
        edges = measure_edges(series, timing.switches(schedule, series.start[0], series.end[-1]))
        if not edges.alternate:
            return None
        timing, moved, is_outlier = _regress(edges, timing, schedule.period is not None, usual_slip)
        if abs(timing.slip) > _LARGEST_SLIP or abs(timing.skew) > 0.45 * schedule.cycle:
            return None
        if moved < max(0.02 * median(edges.block), timing.delay_sigma):
            break
    return _sighting(series, schedule, timing, edges, is_outlier)


def _sighting(series: Series, schedule: Schedule, timing: Timing, edges: Edges, is_outlier: Mask) -> Sighting | None:
    """Holds the single readings against the timing."""
    switches = timing.switches(schedule, series.start[0], series.end[-1])
    if (np.diff(switches.time) <= 0).any():
        return None
    own = edges.switches.nearest(series.middle)
    distance_blocks = np.abs(series.middle - edges.switches.time[own]) / edges.block[own]
    step = edges.usable_step[own]
    measured = (series.signal - edges.floor[own]) / step
    is_near = (distance_blocks < 0.6) & ~is_outlier[own] & (step > 0.2 * median(edges.usable_step))
    if not is_near.any():
        return None
    switching_time = _switching_time(series, switches, measured, is_near, median(edges.block))
    expected = switches.openness(series.start, series.end, switching_time)
    # Whatever the aerosol does, the background is flat, and changes little from block to block.
    is_closed = (distance_blocks < 0.7) & (expected < 0.01)
    excess = (series.signal - edges.floor[own])[is_closed]
    is_flat = excess < 0.2 * np.maximum(step[is_closed], median(edges.usable_step)) + 3 * series.noise
    if not is_closed.any() or is_flat.mean() < 0.85:
        return None
    background_change = np.abs(edges.closed[2:] - edges.closed[:-2])
    if median(background_change) > 0.15 * median(edges.step) + 2 * median(edges.step_sigma):
        return None
    timing = replace(timing, switching_time=switching_time)
    return Sighting(
        series, timing, edges, expected, np.where(is_near, measured, np.nan), _is_current(edges, is_outlier)
    )


def _is_current(edges: Edges, is_outlier: Mask) -> bool:
    latest = slice(-RECENT_SWITCHES, None)
    usual_step = median(edges.step)
    step, sigma = edges.mean_step(latest)
    has_faded = step + 3 * sigma < 0.2 * usual_step and step < _SIGMAS_TO_BE_SEEN * sigma
    rise = median(edges.closed[latest]) - edges.closed.min()
    has_risen = rise > 0.25 * max(median(edges.step[latest]), usual_step) + 4 * median(edges.step_sigma)
    is_off_time = is_outlier[latest].sum() >= RECENT_SWITCHES - 1
    return not (has_faded or (has_risen and rise > 0.3 * edges.closed.min()) or is_off_time)


def _regress(edges: Edges, timing: Timing, may_slip: bool, usual_slip: float | None) -> tuple[Timing, float, Mask]:
    """A better timing, how far it moves the switches at most, and which of them do not follow it."""
    step = edges.usable_step
    lateness = np.clip(edges.lateness_times_step / step, -edges.block, edges.block)
    # A plume makes a large step, but no better one.
    relative_noise = edges.step_sigma / np.minimum(step, median(step))
    sigma = edges.block * np.hypot(0.4 * relative_noise, 0.001)
    epoch = timing.scheduled(float(edges.switches.time[-1]))
    age = (edges.switches.time - edges.switches.time[-1]) / (1 + timing.slip)
    terms = np.column_stack([np.ones(len(edges)), edges.switches.direction, age])

    def solve(columns: int, values: Floats) -> tuple[Floats, Floats, Mask]:
        design = terms[:, :columns] / sigma[:, None]
        scaled = values / sigma
        residual = (values - median(values)) / sigma
        for _ in range(4):
            scatter = max(1.48 * median(np.abs(residual)), 1.0)
            weighted = design.T / (1 + (residual / (3 * scatter)) ** 2)
            covariance = np.linalg.inv(weighted @ design + 1e-12 * np.eye(columns))
            found = covariance @ weighted @ scaled
            residual = scaled - design @ found
        # A few switches say little about their own scatter.
        scatter *= 1 + 2 * columns / len(edges)
        is_outlier = np.abs(residual * sigma) > np.maximum(4 * scatter * sigma, 0.03 * edges.block)
        return found, scatter * np.sqrt(np.abs(np.diag(covariance))), is_outlier

    slip = timing.slip
    slip_sigma = 0.0
    is_fitted = False
    if may_slip:
        found, errors, is_outlier = solve(3, lateness)
        slip += float(found[2])
        slip_sigma = float(errors[2])
        is_fitted = usual_slip is None or abs(slip) > 4 * slip_sigma
        if usual_slip is not None and not is_fitted:
            slip = usual_slip if abs(slip - usual_slip) < 4 * slip_sigma else 0.0
    if not is_fitted:
        found, errors, is_outlier = solve(2, lateness - (slip - timing.slip) * age)
    moved = abs(found[0]) + abs(found[1]) + abs((slip - timing.slip) * age[0])
    better = replace(
        timing,
        epoch=epoch,
        delay=float(timing.delay_at(epoch) + found[0]),
        skew=timing.skew + float(found[1]),
        slip=slip,
        delay_sigma=float(errors[0]),
        slip_sigma=slip_sigma,
    )
    is_missing = edges.step + 3 * edges.step_sigma < 0
    return better, float(moved), is_outlier | is_missing


def _switching_time(series: Series, switches: Switches, measured: Floats, is_near: Mask, block: float) -> float:
    """The shortest ramp that fits about as well as the best. Switches that scatter in time lengthen it."""
    candidates = block * np.array([0.0, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.7])
    expected = switches.openness(series.start[is_near], series.end[is_near], candidates[:, None])
    limit = 1 + 4 * median(np.abs(measured[is_near] - expected[0]))
    misfit = (np.minimum(np.abs(measured[is_near] - expected), limit) ** 2).sum(axis=1)
    return float(candidates[np.argmax(misfit <= misfit.min() * (1 + 9 / is_near.sum()))])
