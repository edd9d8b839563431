"""What `.state/analysis.npz` holds. Each stateful part defines its own record, beside itself.

The names and types of the fields, all the way down, are the format. A new field needs a default; any other change
needs a new version and a migration. A test holds the schema against tests/stored.
"""

from dataclasses import dataclass

from tofstream.analysis.intervals.raw_sums import SavedRawSums
from tofstream.analysis.method.method import Method
from tofstream.analysis.particles.pipeline import SavedParticles
from tofstream.analysis.pipeline import SavedAnalysis
from tofstream.analysis.vocabulary.records import Layout, Position

STATE_FORMAT_VERSION = 2


@dataclass(frozen=True)
class Fingerprint:
    """A state fits any method with the same fingerprint, and is carried over to one with more ions or species."""

    fitted_ions: list[tuple[str, float]]  # label and m/z
    calibrants: list[str]
    species: list[str]
    unit_masses: int
    interval_seconds: float
    categories: list[str]
    bin_width: float | None
    single_ion_signal: float | None
    counting: bool
    extractions: int | None

    @classmethod
    def of(cls, method: Method, layout: Layout) -> "Fingerprint":
        settings = method.settings
        return cls(
            fitted_ions=[(ion.label, round(ion.mz, 4)) for ion in method.fitted],
            calibrants=list(layout.calibrants),
            species=list(layout.species),
            unit_masses=layout.unit_masses,
            interval_seconds=settings.species.interval,
            categories=[category.name for category in settings.species.categories],
            bin_width=settings.digitizer.bin_width,
            single_ion_signal=settings.digitizer.single_ion_signal,
            counting=settings.digitizer.counting,
            extractions=settings.digitizer.extractions,
        )


@dataclass(frozen=True, eq=False)
class SavedState:
    fingerprint: Fingerprint
    position: Position | None  # of the last spectrum that it has seen
    analysis: SavedAnalysis | None
    particles: SavedParticles | None  # instead of `analysis`, for single particles
    raw_sums: SavedRawSums
