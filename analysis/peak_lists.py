"""Every peak of recorded spectra, hour by hour, as `discover` needs them."""

from collections.abc import Callable, Iterable, Iterator

from tofstream.analysis.discovery.pursuit import find_unlisted, promising_masses
from tofstream.analysis.discovery.survey import Survey
from tofstream.analysis.discovery.unified_list import PeakList
from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.isotopes import tie_isotopes
from tofstream.analysis.vocabulary.records import Spectrum

from .pipeline import Analysis

_SUM_SECONDS = 3600.0


def peak_lists(method: Method, read: Callable[[], Iterable[Spectrum]]) -> Iterator[PeakList]:
    """All the peaks, listed or not, of each hour and each tuning. `read` gives the spectra from their start."""
    analysis = Analysis(method)
    analysis.preview(read())
    survey: Survey | None = None
    for tuning, signal in analysis.follow(read()):
        if survey is not None and (survey.tuning is not tuning or survey.seconds >= _SUM_SECONDS):
            yield _peak_list(survey, method)
            survey = None
        survey = survey or Survey(tuning, signal, every_spectrum=True)
        survey.add(signal)
    if survey is not None:
        yield _peak_list(survey, method)


def _peak_list(survey: Survey, method: Method) -> PeakList:
    summed = survey.fitted(tie_isotopes([]))
    findings = find_unlisted(
        summed,
        set(promising_masses(summed)),
        method.settings.calibration.library,
        method.settings.ions.charge,
        survey.own_widths,
    )
    return PeakList(findings, survey.seconds)
