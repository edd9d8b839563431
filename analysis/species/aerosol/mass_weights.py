"""One species' signal at each nominal mass, as weights on the Signals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tofstream.analysis.vocabulary.records import Floats


@dataclass(frozen=True, eq=False)
class MassWeights:
    """A matrix (nominal mass, signal), in memory that grows only linearly with the masses.

    Beyond the masses that the fragmentation table names, a row has one weight, on its own mass.
    """

    named: Floats  # (nominal mass, signal)
    beyond: Floats  # for each heavier mass

    def __len__(self) -> int:
        return len(self.named) + self.beyond.size

    def __getitem__(self, rows: Any) -> Floats:
        """One row, or several, counted from 0 at m/z 1."""
        first = len(self.named)
        if isinstance(rows, int) and rows < first:
            row: Floats = self.named[rows].copy()
            return row
        wanted = np.atleast_1d(rows)
        weights = np.zeros((wanted.size, self.named.shape[1]))
        is_named = wanted < first
        weights[is_named] = self.named[wanted[is_named]]
        weights[~is_named, wanted[~is_named]] = self.beyond[wanted[~is_named] - first]
        return weights if np.ndim(rows) else weights[0]

    def __matmul__(self, signals: Floats) -> Floats:
        """The signal at each mass. `signals` may end with the nominal masses; the rest then count as zero."""
        heavier = self.beyond * signals[len(self.named) : len(self)]
        return np.concatenate([self.named[:, : signals.size] @ signals, heavier])

    def total(self) -> Floats:
        """The sum of all rows."""
        total: Floats = self.named.sum(axis=0)
        total[len(self.named) : len(self)] += self.beyond
        return total
