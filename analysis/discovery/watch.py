"""The daemon's search for peaks that its list lacks. Each is reported once."""

from tofstream.analysis.intake.signal import Signal
from tofstream.analysis.method.method import Method
from tofstream.analysis.model.tuning import Tuning
from tofstream.analysis.vocabulary.records import NewPeak, Spectrum

from .formulas import FoundIon, candidates
from .pursuit import find_unlisted, nominal_mass, promising_masses
from .survey import Survey

_FIRST_SEARCH_SECONDS = 60.0
# The strongest first; the rest get their turn in later searches.
_MASSES_IN_ONE_SEARCH = 40
_MOST_REPORTED = 5000


class PeakWatch:
    SAVED = ("_seen", "_due_seconds")

    def __init__(self, method: Method) -> None:
        self._method = method
        self._survey: Survey | None = None
        self._seconds, self._due_seconds = 0.0, min(_FIRST_SEARCH_SECONDS, method.settings.peaks.refresh)
        self._latest: Signal | None = None
        self._seen: list[FoundIon] = []
        self._lately_searched: set[int] = set()

    def add(self, tuning: Tuning, signal: Signal) -> None:
        if not self._method.settings.peaks.discover or not tuning.settled:
            return
        if self._survey is None or self._survey.tuning is not tuning:
            self._survey, self._seconds = Survey(tuning, signal), 0.0
        self._survey.add(signal)
        self._seconds += signal.spectrum.duration
        self._latest = signal

    def _is_new(self, ion: FoundIon) -> bool:
        return all(abs(ion.mz - other.mz) > 0.5 * ion.fwhm_th for other in self._seen)

    def search_if_due(self) -> list[NewPeak]:
        survey, signal, settings = self._survey, self._latest, self._method.settings
        if survey is None or signal is None or self._seconds < self._due_seconds:
            return []
        self._seconds, self._due_seconds = 0.0, settings.peaks.refresh
        reports = self._search(survey, signal.spectrum)
        survey.start_again()
        return reports

    def _search(self, survey: Survey, spectrum: Spectrum) -> list[NewPeak]:
        library, charge, glance = (
            self._method.settings.calibration.library,
            self._method.settings.ions.charge,
            survey.glance(),
        )
        summed = glance or survey.fitted(self._method.table)
        waiting = [mass for mass in promising_masses(summed) if mass not in self._lately_searched]
        masses = set(waiting[:_MASSES_IN_ONE_SEARCH])
        self._lately_searched = self._lately_searched | masses if len(waiting) > len(masses) else set()
        first_look = find_unlisted(summed, masses, library, charge, survey.own_widths).compounds
        if not (masses := masses & {nominal_mass(ion.mz) for ion in first_look if self._is_new(ion)}):
            return []
        summed = survey.fitted(self._method.table) if glance else summed
        # With the masses below, or an isotope could not be told from a compound.
        findings = find_unlisted(
            summed, {mass - step for mass in masses for step in range(4)}, library, charge, survey.own_widths
        )
        reports = []
        for ion in (ion for ion in findings.compounds if nominal_mass(ion.mz) in masses):
            if self._is_new(ion) and len(self._seen) < _MOST_REPORTED:
                self._seen.append(ion)
                formulas = tuple(
                    label for label, _ in candidates(ion, findings.compounds + findings.isotopes, library, charge)
                )
                sigma_ppm, rate = 1e6 * ion.mz_sigma / ion.mz, ion.area / survey.seconds
                reports.append(NewPeak(spectrum.run, spectrum.seq, spectrum.time, ion.mz, sigma_ppm, rate, formulas))
        return reports
