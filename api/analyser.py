"""The daemon's analysis, one spectrum at a time."""

from collections.abc import Iterable

from tofstream.analysis.analyser import make_analyser
from tofstream.analysis.vocabulary.records import IntervalResult, Result, SpectrumResult
from tofstream.station.warm_up import warm_up_for

from .arguments import Config, station_of
from .results import Interval, Row, interval_of, row_of
from .spectra import Numbering, Spectrum


class Analyser:
    """For a profile, or for a station file or its sections. It learns as it goes, so give spectra in order of time."""

    def __init__(self, profile: str | None = None, *, config: Config | None = None) -> None:
        method = station_of(profile, config).method
        self._analysis = make_analyser(method)
        self._numbering = Numbering()
        warm_up_for(method)

    @property
    def ions(self) -> tuple[str, ...]:
        return self._analysis.layout.ions

    @property
    def species(self) -> tuple[str, ...]:
        return self._analysis.layout.species

    def analyse(self, spectrum: Spectrum) -> list[Row | Interval]:
        """The spectrum's row, and then any interval that has ended."""
        results = self._analysis.analyse(self._numbering.next(spectrum, keep_run=True))
        rows = [row_of(one, self._analysis.layout) for one in results if isinstance(one, SpectrumResult)]
        return [*rows, *self._intervals(results)]

    def finish(self) -> list[Interval]:
        """The interval that is still open, if there is one."""
        return self._intervals(self._analysis.finish())

    def _intervals(self, results: Iterable[Result]) -> list[Interval]:
        return [interval_of(one, self._analysis.layout) for one in results if isinstance(one, IntervalResult)]
