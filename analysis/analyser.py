"""Which analysis a method needs. Both kinds offer the same calls."""

from tofstream.analysis.method.method import Method
from tofstream.analysis.particles.pipeline import ParticleAnalysis

from .pipeline import Analysis

Analyser = Analysis | ParticleAnalysis


def make_analyser(method: Method) -> Analyser:
    """One that has seen no spectrum."""
    return ParticleAnalysis(method) if method.settings.species.quantifier == "particles" else Analysis(method)
