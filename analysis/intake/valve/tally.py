"""How much of an interval's difference was lost to spectra under the wrong label, judged afterwards."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.records import Floats, State

from .readings import Series, median
from .sticking import Sticking


def share_lost(series: Series, labels: Floats, openness: Floats) -> float:
    """Of the difference between sample and background: 0 if the labels are right, and 2 if they are swapped."""
    lost = 0.0
    for state, wrong in ((State.SAMPLE, 1 - openness), (State.BACKGROUND, openness)):
        length = np.where(labels == state, series.length, 0.0)
        if length.any():
            lost += float(wrong @ length / length.sum())
    return lost


def plainly_wrong(series: Series, history: Series, sticking: Sticking) -> Floats:
    """The share of each reading that belongs to the other state, where its level alone shows that."""
    low, high = np.quantile(history.signal, [0.1, 0.9])
    known = sticking.background_in(series)
    background = float(low) if known is None else known
    # The background may rise a little with a plume.
    is_sample = series.column("given") == State.SAMPLE
    top = max(high, median(series.signal[is_sample])) if is_sample.any() else high
    step = max(float(top - background), 1e-9)
    excess = series.signal - background
    is_high = excess > max(0.3 * step, 6 * history.noise, 0.15 * background)
    is_empty = (excess < 0.02 * sticking.step + 2 * history.noise) & (sticking.step > 20 * history.noise)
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
