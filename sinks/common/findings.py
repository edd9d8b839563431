"""A self-check with its verdict, in the one form from which every sink and report shows it."""

import math
from dataclasses import dataclass

from tofstream.analysis.vocabulary.records import Check, IntervalResult, Layout, Verdict


@dataclass(frozen=True)
class Finding:
    """What one check found in one interval."""

    check: Check
    verdict: Verdict

    @property
    def is_known(self) -> bool:
        """False if the data cannot tell, or the check is turned off."""
        return math.isfinite(self.verdict.value)

    @property
    def has_failed(self) -> bool:
        """A check that cannot tell has not."""
        return self.is_known and self.verdict.failed

    @property
    def title(self) -> str:
        """The check's name, as words."""
        return self.check.name.replace("_", " ").capitalize()

    @property
    def reading(self) -> str:
        """The value with its error and unit, rounded to what the error allows."""
        if not self.is_known:
            return "not known"
        value = self.verdict.value
        sigma = self.verdict.sigma
        words = f"{value:.3g}"
        if 1e-6 < sigma < 1e6:
            decimals = max(1 - math.floor(math.log10(sigma)), 0)
            words = f"{value:.{decimals}f} ± {sigma:.{decimals}f}"
        if self.check.units in ("", "1"):
            return words
        return f"{words} {self.check.units}"

    @property
    def message(self) -> str:
        """What was measured, and what was done about it."""
        words = f"{self.check.meaning}: {self.reading}"
        if self.verdict.action:
            words += f"; {self.verdict.action}"
        return words


def findings_of(layout: Layout, interval: IntervalResult) -> list[Finding]:
    """One for each of the layout's checks."""
    verdicts = interval.verdicts or [Verdict()] * len(layout.checks)
    return [Finding(check, verdict) for check, verdict in zip(layout.checks, verdicts, strict=True)]
