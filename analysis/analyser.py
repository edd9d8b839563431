"""What the daemon and `process` ask of an analysis, and which one a method needs."""

from collections.abc import Iterable
from typing import Protocol

from tofstream.analysis.method.method import Method
from tofstream.analysis.model.latest import LatestSpectrum
from tofstream.analysis.particles.pipeline import ParticleAnalysis
from tofstream.analysis.vocabulary.records import Layout, Result, Spectrum

from .pipeline import Analysis


class Analyser(Protocol):
    layout: Layout
    latest_spectra: dict[str, LatestSpectrum]

    def analyse(self, spectrum: Spectrum) -> list[Result]: ...

    def learn_if_due(self) -> None: ...

    def preview(self, spectra: Iterable[Spectrum]) -> None: ...

    def start_over(self) -> None: ...

    def finish(self) -> list[Result]: ...


def make_analyser(method: Method) -> Analyser:
    return ParticleAnalysis(method) if method.settings.species.quantifier == "particles" else Analysis(method)
