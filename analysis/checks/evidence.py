"""What a self-check is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from tofstream.analysis.method.method import Method
from tofstream.analysis.model.learning import ModelVersion
from tofstream.analysis.vocabulary.records import Check, Floats, Verdict
from tofstream.kernels.jit import Mask

from .isotope_ratios import ListedIsotope, measure_ratios
from .model_peaks import Heights
from .response import Flaw, Response, fit_response


@dataclass(frozen=True, eq=False)
class Evidence:
    """One version of the model. What several checks need of it is worked out once, when the first one asks."""

    method: Method
    version: ModelVersion
    is_saturated: Mask  # for each fitted ion, in the rolling sum
    listed_isotopes: list[ListedIsotope]
    widening: frozenset[str] = frozenset()  # the checks that widened the errors for the version before

    @cached_property
    def response(self) -> Response | None:
        """The detector's. None where isotope ratios cannot tell, or are not natural."""
        if not self.method.settings.checks.natural_isotopes:
            return None
        heights = Heights(self.version.summed, self.version.seconds)
        return fit_response(measure_ratios(self.version.summed, heights, self.listed_isotopes, self.is_saturated))


@dataclass(frozen=True, eq=False)
class Finding:
    """By default, that the data cannot tell."""

    verdict: Verdict = field(default_factory=Verdict)
    loss: Floats | None = None  # on response.HEIGHTS: the lost over the found signal, if errors are to cover it


def lingering(flaw: Flaw, largest_share: float, words: str) -> Finding:
    """For a flaw that showed before, and no longer does. A detector seldom mends itself, so it must be ruled out."""
    if flaw.share + 2 * flaw.share_sigma <= largest_share:
        return Finding(Verdict(flaw.share, flaw.share_sigma))
    action = f"errors still allow for {words} that showed earlier"
    return Finding(Verdict(flaw.share, flaw.share_sigma, action=action), flaw.loss)


@dataclass(frozen=True)
class SelfCheck:
    check: Check
    judge: Callable[[Evidence], Finding]
