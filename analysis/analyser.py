"""What the daemon and `process` ask of an analysis, and which one a method needs."""

from collections.abc import Iterable
from typing import Protocol

from .glimpse import Glimpse
from .method import Method
from .particles.pipeline import ParticleAnalysis
from .pipeline import Analysis
from .records import Layout, Result, Spectrum


class Analyser(Protocol):
    layout: Layout
    glimpses: dict[str, Glimpse]

    def analyse(self, spectrum: Spectrum) -> list[Result]: ...

    def learn_if_due(self) -> None: ...

    def preview(self, spectra: Iterable[Spectrum]) -> None: ...

    def start_over(self) -> None: ...

    def finish(self) -> list[Result]: ...


def make_analyser(method: Method) -> Analyser:
    return ParticleAnalysis(method) if method.settings.species.quantifier == "particles" else Analysis(method)
