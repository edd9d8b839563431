"""The fading sum of drift-corrected spectra, from which the model is learned."""

from dataclasses import dataclass

from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Indices, Mask

_CLIPPED_SHARE = 0.05


@dataclass(eq=False)
class RollingSum:
    cells: Floats  # (cell), in ions
    seconds: float
    spectra: float
    clipped_seconds: Floats  # (fitted ion)

    @property
    def saturated(self) -> Mask:
        """For each fitted ion: whether it was clipped in more than a few of the spectra."""
        return self.clipped_seconds > _CLIPPED_SHARE * self.seconds

    def add(self, cells: Floats, seconds: float, clipped: Indices) -> None:
        self.cells += cells
        self.seconds += seconds
        self.spectra += 1
        if clipped.size:
            self.clipped_seconds[clipped] += seconds

    def fade(self, share_kept: float) -> None:
        # A new array, since the latest version of the model keeps the one that it was learned from.
        self.cells = self.cells * share_kept
        self.clipped_seconds *= share_kept
        self.seconds *= share_kept
        self.spectra *= share_kept
