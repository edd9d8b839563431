"""The options that say how recorded files are read."""

from typing import Annotated

import typer

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sources.files.reading import Reading

_TOF_HELP = "Which ToF of a bipolar Tofwerk instrument to read."
Tof = Annotated[int, typer.Option(min=1, max=2, help=_TOF_HELP)]
OptionalTof = Annotated[int | None, typer.Option("--tof", min=1, max=2, help=f"{_TOF_HELP} It overrides source.tof.")]
Ptof = Annotated[bool, typer.Option("--ptof", help="A Tofwerk file's co-added segments are an AMS's PToF steps.")]
PtofDelay = Annotated[
    float, typer.Option(min=-0.01, max=0.01, help="Seconds from the middle of the chopper's opening to the first step.")
]


def reading_from(tof: int, ptof: bool, ptof_delay_seconds: float) -> Reading:
    """For a command that has no station file."""
    if ptof_delay_seconds and not ptof:
        raise UserError("--ptof-delay has no effect without --ptof; give both")
    return Reading(tof, ptof, ptof_delay_seconds)
