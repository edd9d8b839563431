"""Recorded files, looked through without the risk that a damaged one hangs us."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tofstream.sinks.archive.damage import vetting
from tofstream.sources.files.reading import Reading
from tofstream.sources.files.recordings import Recording, survey


class Inputs(NamedTuple):
    """What some files hold if they are read in one way."""

    reading: Reading
    recordings: list[Recording]
    notes: list[str]
    problems: list[str]


def survey_inputs(paths: Sequence[Path], reading: Reading) -> Inputs:
    """As `survey`, but each HDF5 file is first tried in another process."""
    notes: list[str] = []
    problems: list[str] = []
    with vetting() as vet:
        return Inputs(reading, survey(paths, notes, problems, reading, vet), notes, problems)


def inputs_for(paths: Sequence[Path], reading: Reading, earlier: Inputs | None) -> Inputs:
    """The earlier survey of the same paths serves again, if it read them in the same way."""
    return earlier if earlier is not None and earlier.reading == reading else survey_inputs(paths, reading)
