"""The daemon's search for peaks that its list lacks. Each is reported once."""

from dataclasses import dataclass

from tofstream.analysis.method.method import Method
from tofstream.analysis.model.rows import Fitted
from tofstream.analysis.vocabulary.records import NewPeak, Spectrum, State

from .formulas import FormulaLibrary
from .found_ion import FoundIon, nominal_mass
from .naming import name_peaks
from .pursuit import find_unlisted, promising_masses
from .survey import Survey

_FIRST_SEARCH_SECONDS = 60.0
# The strongest first; the rest get their turn in later searches.
_MASSES_IN_ONE_SEARCH = 40
_MOST_REPORTED = 5000


@dataclass(frozen=True)
class SavedPeakWatch:
    reported: list[FoundIon]
    due_seconds: float


class PeakWatch:
    def __init__(self, method: Method) -> None:
        self._method = method
        self._library = FormulaLibrary(method)
        self._survey: Survey | None = None
        self._seconds = 0.0
        self._due_seconds = min(_FIRST_SEARCH_SECONDS, method.settings.peaks.refresh)
        self._latest: Spectrum | None = None
        self._reported: list[FoundIon] = []
        self._lately_searched: set[int] = set()

    def save(self) -> SavedPeakWatch:
        return SavedPeakWatch(self._reported, self._due_seconds)

    def restore(self, saved: SavedPeakWatch) -> None:
        self._reported = saved.reported
        self._due_seconds = saved.due_seconds

    def add(self, fitted: Fitted) -> None:
        """Only well-calibrated spectra of the sample count."""
        tuning = fitted.tuning
        if tuning is None or not fitted.calibrants_seen or fitted.row.state != State.SAMPLE:
            return
        if not self._method.settings.peaks.discover or not tuning.learner.settled:
            return
        if self._survey is None or self._survey.tuning is not tuning:
            self._survey = Survey(tuning, fitted.signal)
            self._seconds = 0.0
        self._survey.add(fitted.signal)
        self._seconds += fitted.row.duration
        self._latest = fitted.signal.spectrum

    def search_if_due(self) -> list[NewPeak]:
        """The peaks that have not been reported before."""
        if self._survey is None or self._latest is None or self._seconds < self._due_seconds:
            return []
        self._seconds = 0.0
        self._due_seconds = self._method.settings.peaks.refresh
        reports = self._search(self._survey, self._latest)
        self._survey.start_again()
        return reports

    def _is_new(self, ion: FoundIon) -> bool:
        return all(abs(ion.mz - other.mz) > 0.5 * ion.fwhm_th for other in self._reported)

    def _search(self, survey: Survey, spectrum: Spectrum) -> list[NewPeak]:
        quick = survey.fitted_quickly()
        summed = quick or survey.fitted(self._method.table)
        waiting = [mass for mass in promising_masses(summed) if mass not in self._lately_searched]
        masses = set(waiting[:_MASSES_IN_ONE_SEARCH])
        self._lately_searched = self._lately_searched | masses if len(waiting) > len(masses) else set()
        first_look = find_unlisted(summed, masses, self._library, survey.own_shapes).compounds
        masses &= {nominal_mass(ion.mz) for ion in first_look if self._is_new(ion)}
        if not masses:
            return []
        if quick:
            summed = survey.fitted(self._method.table)
        # With the masses below, or an isotope could not be told from a compound.
        with_lighter = {mass - step for mass in masses for step in range(4)}
        findings = find_unlisted(summed, with_lighter, self._library, survey.own_shapes)
        reports = []
        namings = name_peaks(findings, self._library)
        for ion, naming in zip(findings.compounds, namings, strict=True):
            if nominal_mass(ion.mz) in masses and self._is_new(ion) and len(self._reported) < _MOST_REPORTED:
                self._reported.append(ion)
                formulas = naming.candidates
                sigma_ppm = 1e6 * ion.mz_sigma / ion.mz
                rate = ion.area / survey.seconds
                reports.append(NewPeak(spectrum.run, spectrum.seq, spectrum.time, ion.mz, sigma_ppm, rate, formulas))
        return reports
