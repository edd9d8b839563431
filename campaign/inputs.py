"""Recorded files, looked through without the risk that a damaged one hangs us."""

from collections.abc import Sequence
from pathlib import Path

from tofstream.sinks.archive.damage import vetting
from tofstream.sources.files.reading import Reading
from tofstream.sources.files.recordings import Recording, survey


def sound_recordings(paths: Sequence[Path], notes: list[str], errors: list[str], reading: Reading) -> list[Recording]:
    """As `survey`, but each HDF5 file is first tried in another process."""
    with vetting() as vet:
        return survey(paths, notes, errors, reading, vet)
