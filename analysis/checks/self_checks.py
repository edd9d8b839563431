"""The self-checks' stage: judges each version of the model, widens errors, and hands on the verdicts."""

from dataclasses import replace

import numpy as np

from tofstream.analysis.intake.valve.report import ValveReport
from tofstream.analysis.intervals.intervals import Interval
from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.method.method import Method
from tofstream.analysis.model.learning import ModelVersion
from tofstream.analysis.model.rows import Fitted
from tofstream.analysis.model.tuning import Tuning
from tofstream.analysis.vocabulary.records import Floats, IntervalResult, Verdict

from .detector_compression import DETECTOR_COMPRESSION
from .detector_threshold import DETECTOR_THRESHOLD
from .evidence import Evidence
from .isotope_ratios import listed_isotopes
from .losses import Losses
from .valve import VALVE_CHECKS, judge_valve

SELF_CHECKS = (DETECTOR_THRESHOLD, DETECTOR_COMPRESSION)


class SelfChecks:
    """Nothing is saved. After a restart, a flaw of the detector widens the errors once it shows again."""

    def __init__(self, method: Method) -> None:
        self.listed = tuple(one.check for one in SELF_CHECKS)
        self._has_valve = method.settings.species.quantifier in ("aerosol", "ams")
        if self._has_valve:
            self.listed += VALVE_CHECKS
        self._method = method
        self._listed_isotopes = listed_isotopes(method.fitted)
        self._judged: ModelVersion | None = None
        self._verdicts = (Verdict(),) * len(SELF_CHECKS)
        self._widening: frozenset[str] = frozenset()
        self.losses: Losses | None = None

    def judge_if_new(self, tuning: Tuning | None) -> None:
        """Without a tuning the last verdicts stand, for the interval that is still open."""
        if tuning is None or tuning.learner.version is self._judged:
            return
        version = tuning.learner.version
        is_saturated = tuning.learner.saturated
        evidence = Evidence(self._method, version, is_saturated, self._listed_isotopes, self._widening)
        findings = [one.judge(evidence) for one in SELF_CHECKS]
        losses = [finding.loss for finding in findings if finding.loss is not None]
        judged = zip(SELF_CHECKS, findings, strict=True)
        self._widening = frozenset(one.check.name for one, finding in judged if finding.loss is not None)
        self._judged = version
        self._verdicts = tuple(finding.verdict for finding in findings)
        self.losses = Losses(version.summed, version.seconds, np.sum(losses, axis=0)) if losses else None

    def widen_row(self, fitted: Fitted) -> Fitted:
        """With what the detector may have lost added, in quadrature, to the error of each listed ion."""
        if self.losses is None:
            return fitted
        ions = fitted.row.ions
        loss, misjudged = self.losses.of(ions.rate.astype(np.float64))
        sigma = np.sqrt(ions.sigma.astype(np.float64) ** 2 + (loss * ions.rate) ** 2 + misjudged**2)
        return fitted._replace(row=replace(fitted.row, ions=replace(ions, sigma=sigma.astype(np.float32))))

    def with_losses(self, interval: Interval) -> Interval:
        """With `Rates.ion_loss` set, while a check finds a loss."""
        if self.losses is None:
            return interval
        means = interval.means
        sample = means.sample
        background = means.background
        if means.difference and sample and background:
            of_difference = self.losses.of_difference(sample.ion, background.ion)
            means = replace(means, difference=_doubted(means.difference, *of_difference))
        if sample:
            means = replace(means, sample=_doubted(sample, *self.losses.of(sample.ion)))
        if background:
            means = replace(means, background=_doubted(background, *self.losses.of(background.ion)))
        return replace(interval, means=means)

    def with_verdicts(self, result: IntervalResult, valve: ValveReport) -> IntervalResult:
        """The note says what was done about each check that failed, and about the valve."""
        verdicts = self._verdicts
        flags = result.flags
        notes = [result.note]
        if self._has_valve:
            finding = judge_valve(valve)
            verdicts += finding.verdicts
            flags |= finding.flags
            notes += finding.notes
        verdicts += result.verdicts  # those of the quantifier
        notes += [verdict.action for verdict in verdicts if verdict.failed]
        return replace(result, verdicts=verdicts, flags=flags, note="; ".join(note for note in notes if note))


def _doubted(rates: Rates, loss: Floats, misjudged: Floats) -> Rates:
    """What comes from an ion's neighbours cancels in no ratio, so it is an error of the model like any other."""
    return replace(rates, ion_loss=loss, ion_model_variance=rates.ion_model_variance + misjudged**2)
