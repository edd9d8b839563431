"""How much of an interval's difference was lost to spectra under the wrong label, judged afterwards."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.records import Floats, State

from .edges import Sighting
from .readings import Series, median
from .sticking import Sticking

_SIGMAS_OF_PROOF = 5.0
_SWITCHES_TO_DOUBT_SAMPLES = 8


def loss_by_description(seen: Sighting, since: float) -> tuple[float, float]:
    """The share of the difference that the station's own labels lose: by the timing, and as far as it is proven.

    It is 0 if they are right, and 2 if they are swapped. The proof lies in the very readings that the timing doubts.
    """
    series = seen.series
    is_measured = np.isfinite(seen.measured)
    expected_loss = 0.0
    proven_loss = 0.0
    for state in (State.SAMPLE, State.BACKGROUND):
        is_told = (series.column("told") == state) & (series.start >= since)
        if not is_told.any():
            continue
        wrong = 1 - seen.expected if state == State.SAMPLE else seen.expected
        found_wrong = 1 - seen.measured if state == State.SAMPLE else seen.measured
        loss = float(np.average(wrong[is_told], weights=series.length[is_told]))
        expected_loss += loss
        is_doubted = is_told & is_measured & (wrong > 0.02)
        # Over a few blocks, the aerosol itself may be low at the start of each.
        if not is_doubted.any() or (state == State.SAMPLE and len(seen.edges) < _SWITCHES_TO_DOUBT_SAMPLES):
            continue
        # Samples scatter with the aerosol, and backgrounds do not.
        is_alike = is_measured & (wrong < 0.5)
        deviation = seen.measured - seen.expected
        alike = deviation[is_alike if is_alike.any() else is_measured]
        variance = float(np.mean(alike**2))
        if state == State.SAMPLE:
            # The readings at one switch scatter together.
            readings_per_switch = max(2 * is_doubted.sum() / len(seen.edges), 1.0)
            variance = max(variance, float(np.mean(deviation[is_doubted] ** 2))) * readings_per_switch
        weights = wrong[is_doubted]
        found = weights @ found_wrong[is_doubted]
        sigma = np.sqrt(variance * (weights @ weights)) * (1 + 4 / alike.size)
        if found > _SIGMAS_OF_PROOF * sigma:
            proven_loss += loss * min(float(found / (weights @ weights)), 1.0)
    return expected_loss, proven_loss


def plainly_wrong(series: Series, history: Series, sticking: Sticking, seen_until: float) -> Floats:
    """The share of each reading that belongs to the other state, where its level alone shows that.

    An empty sample counts only after `seen_until`, since the air may have been clean before the step was seen.
    """
    low, high = np.quantile(history.signal, [0.1, 0.9])
    is_background = history.column("given") == State.BACKGROUND
    if is_background.any():
        low = min(low, median(history.signal[is_background]))
    known = sticking.background_in(series)
    background = float(low) if known is None else known
    # The background may rise a little with a plume.
    is_sample = series.column("given") == State.SAMPLE
    top = max(high, median(series.signal[is_sample])) if is_sample.any() else high
    step = max(float(top - background), 1e-9)
    excess = series.signal - background
    is_high = excess > max(0.3 * step, 6 * history.noise, 0.15 * background)
    is_empty = (excess < 0.02 * sticking.step + 2 * history.noise) & (sticking.step > 20 * history.noise)
    is_empty &= series.start > seen_until
    return np.where(is_sample, np.where(is_empty, 1.0, 0.0), np.where(is_high, np.minimum(excess / step, 1.0), 0.0))


@dataclass
class Tally:
    """The time under each label since the last interval ended, and how much of it was wrong."""

    sample: float = 0.0
    wrong_sample: float = 0.0
    background: float = 0.0
    wrong_background: float = 0.0
    wrong_in_last_block: float = 0.0

    def add(self, series: Series, wrong: Floats, cycle: float) -> None:
        given = series.column("given")
        sample = np.where(given == State.SAMPLE, series.length, 0.0)
        background = np.where(given == State.BACKGROUND, series.length, 0.0)
        self.sample += float(sample.sum())
        self.wrong_sample += float(sample @ wrong)
        self.background += float(background.sum())
        self.wrong_background += float(background @ wrong)
        if background.any():
            is_last = series.start > series.end[background > 0][-1] - cycle / 2 - series.usual_length / 2
            self.wrong_in_last_block = float(background[is_last] @ wrong[is_last])

    @property
    def share_lost(self) -> float:
        of_sample = self.wrong_sample / self.sample if self.sample else 0.0
        if not self.background:
            return of_sample + float(self.wrong_background > 0)
        return of_sample + self.wrong_background / self.background

    def following(self) -> "Tally":
        """For the next interval, whose first samples take this one's last background."""
        carried = self.wrong_in_last_block
        return Tally(wrong_background=carried / 2, wrong_in_last_block=0.0 if self.background else carried)
