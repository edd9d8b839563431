"""Every peak of recorded spectra, hour by hour, as `discover` needs them."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from tofstream.analysis.discovery.formulas import FormulaLibrary
from tofstream.analysis.discovery.pursuit import find_unlisted, promising_masses
from tofstream.analysis.discovery.survey import Survey
from tofstream.analysis.discovery.unified_list import PeakList
from tofstream.analysis.intake.intake import Intake
from tofstream.analysis.intake.signal import Signal
from tofstream.analysis.method.method import Method
from tofstream.analysis.model.polarity import contradicts, note_on_polarity
from tofstream.analysis.model.preview import preview
from tofstream.analysis.model.rows import fit_spectrum
from tofstream.analysis.model.tuning import Tuning
from tofstream.analysis.model.updates import ModelUpdates
from tofstream.analysis.vocabulary.isotopes import tie_isotopes
from tofstream.analysis.vocabulary.records import Flag, Spectrum

_SUM_SECONDS = 3600.0
_MOST_NAMED = 10


def peak_lists(
    method: Method, read: Callable[[], Iterable[Spectrum]], notes: list[str] | None = None
) -> Iterator[PeakList]:
    """All the peaks, listed or not, of each hour and each tuning. `read` gives the spectra from their start.

    What was odd about them is added to `notes`.
    """
    library = FormulaLibrary(method)
    survey: Survey | None = None
    for tuning, signal in _well_calibrated(method, read, [] if notes is None else notes):
        if survey is not None and (survey.tuning is not tuning or survey.seconds >= _SUM_SECONDS):
            yield _peak_list(survey, library)
            survey = None
        survey = survey or Survey(tuning, signal, every_spectrum=True)
        survey.add(signal)
    if survey is not None:
        yield _peak_list(survey, library)


def _well_calibrated(
    method: Method, read: Callable[[], Iterable[Spectrum]], notes: list[str]
) -> Iterator[tuple[Tuning, Signal]]:
    """Each spectrum whose calibration is sure, while the tuning describes it."""
    intake = Intake(method.settings)
    updates = ModelUpdates(method)
    calibrator, updates.previewed_spectra = preview(method, read())
    polarity_note = ""
    dead_bins: set[int] = set()
    bad_spectra = 0
    for spectrum in read():
        if not updates.learn_if_due(calibrator.tuning):
            calibrator.start_over()
        fitted = fit_spectrum(method, calibrator.calibrate(intake.take(spectrum)), 0)
        updates.add(fitted)
        if spectrum.polarity and contradicts(method, spectrum.polarity):
            polarity_note = note_on_polarity(spectrum.polarity, Flag.POLARITY_DOUBTFUL in fitted.row.flags)
        dead_bins.update(fitted.signal.dead_bins.tolist())
        if Flag.BAD_SAMPLES in fitted.row.flags:
            bad_spectra += 1
            continue
        if fitted.tuning is not None and fitted.calibrants_seen and fitted.tuning.learner.settled:
            yield fitted.tuning, fitted.signal
    if polarity_note:
        notes.append(polarity_note)
    if dead_bins:
        words = f"{len(dead_bins)} dead (NaN) bin(s) were masked"
        if calibrator.tuning is not None:
            mz = np.unique(calibrator.tuning.calibration.mz(np.array(list(dead_bins), np.float64)).round(1))
            words += f"; doubt any peak at m/z {', '.join(map(str, mz[:_MOST_NAMED]))}"
            words += " and others" if mz.size > _MOST_NAMED else ""
        notes.append(words)
    if bad_spectra:
        notes.append(f"{bad_spectra} spectra hold many NaN or absurd numbers, and are left out")


def _peak_list(survey: Survey, library: FormulaLibrary) -> PeakList:
    summed = survey.fitted(tie_isotopes([]))
    findings = find_unlisted(summed, set(promising_masses(summed)), library, survey.own_shapes)
    return PeakList(findings, survey.seconds)
