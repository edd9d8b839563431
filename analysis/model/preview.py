"""Learning from the start of a recording before any of it is published, so that its first rows are good too."""

from collections.abc import Iterable

from tofstream.analysis.intake.intake import Intake
from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.records import Spectrum

from .calibrator import Calibrator
from .rows import Fitted, fit_spectrum
from .tuning import Tuning
from .updates import ModelUpdates

PREVIEW_SECONDS = 300.0
PREVIEW_SPECTRA = 3000


def show_to_valve(intake: Intake, fitted: Fitted) -> None:
    """A spectrum without its calibrants, as with the high voltage off, says nothing about the valve."""
    if intake.valve is not None and fitted.fit is not None and fitted.calibrants_seen:
        intake.valve.observe(fitted.row, fitted.fit.noise.factor)


def preview(method: Method, spectra: Iterable[Spectrum], intake: Intake | None = None) -> tuple[Calibrator, int]:
    """A calibrator that is ready for the first of `spectra`, and how many of them it has learned from.

    The preview ends early at a retune. A new `intake` may be given, to learn the valve's timing.
    """
    intake = intake or Intake(method.settings)
    calibrator = Calibrator(method)
    updates = ModelUpdates(method)
    first: Tuning | None = None
    first_format = None
    first_drift = None
    seconds = 0.0
    count = 0
    for spectrum in spectra:
        if spectrum.negative_hint:
            continue
        calibrated = calibrator.calibrate(intake.take(spectrum))
        if first is None and calibrated.tuning is not None:
            first = calibrated.tuning
            first_format = calibrated.signal.format
        if calibrated.tuning is not first or count == PREVIEW_SPECTRA:
            break
        count += 1
        seconds += spectrum.duration
        fitted = fit_spectrum(method, calibrated, 0)
        if first is None or not fitted.calibrants_seen:
            continue
        updates.add(fitted)
        show_to_valve(intake, fitted)
        first_drift = first_drift or (first.drift.stretch, first.drift.offset_bins)
        if first.learner.settled and seconds >= PREVIEW_SECONDS:
            break
        if first.learner.is_due and not first.learner.settled:
            first.learner.learn_again(first.units_known)
    if first is None:
        return Calibrator(method), 0
    first.learner.learn_again(first.units_known, thorough=True)
    first.learner.settle_on_ions_alone()
    first.drift.restart(*first_drift or (1.0, 0.0))
    return Calibrator(method, first, first_format), count
