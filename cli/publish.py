"""`simulate`, `replay` and `keys`."""

import math
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tofstream.sources.defaults import BUFFER_MEGABYTES, SPECTRA_ENDPOINT

from .common import (
    AllowedKeys,
    Backfill,
    Bind,
    BufferSize,
    Duration,
    Files,
    Profile,
    SecretKey,
    Speed,
    Wait,
    console,
    create_text_file,
    errors,
    exit_with,
    publishing,
)
from .reading import Ptof, PtofDelay, Tof, reading_from

if TYPE_CHECKING:
    from tofstream.analysis.vocabulary.records import Spectrum
    from tofstream.sources.stream.publisher import Publisher


def _publish(publisher: "Publisher", wait: bool, speed: float, spectra: "Iterator[Spectrum]") -> None:
    if wait:
        publisher.wait_for_subscriber()
    console.print(f"Published {publisher.publish(spectra, speed)} spectra")
    publisher.wait_until_archived()


def simulate(
    profile: Profile,
    bind: Bind = SPECTRA_ENDPOINT,
    speed: Speed = 1.0,
    duration: Duration = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same spectra.")] = 0,
    start: Annotated[
        float | None, typer.Option(min=0, max=7e9, help="Unix time of the first spectrum; now if not given.")
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="Write the true values of each spectrum to this CSV file.")] = None,
    wait: Wait = True,
    backfill: Backfill = None,
    buffer_megabytes: BufferSize = BUFFER_MEGABYTES,
    secret_key: SecretKey = None,
    allowed_keys: AllowedKeys = None,
) -> None:
    """Publish the spectra of a simulated instrument."""
    from tofstream.simulator.catalogue import INSTRUMENTS, recording_truth
    from tofstream.station.station import check_profile

    instrument = INSTRUMENTS[check_profile(profile)]()
    limit = None if duration is None else math.ceil(duration / instrument.duration)
    with ExitStack() as stack:
        truth_file = stack.enter_context(create_text_file(truth)) if truth else None

        def spectra() -> "Iterator[Spectrum]":
            first_time = float(int(time.time())) if start is None else start
            made = islice(instrument.run(seed, first_time, f"simulation-{uuid.uuid4().hex[:8]}"), limit)
            if truth_file:
                yield from recording_truth(made, instrument.ions, truth_file)
            else:
                yield from (spectrum for spectrum, _ in made)

        publisher = stack.enter_context(publishing(bind, backfill, buffer_megabytes, secret_key, allowed_keys))
        _publish(publisher, wait, speed, spectra())


def replay(
    files: Files,
    bind: Bind = SPECTRA_ENDPOINT,
    speed: Speed = 1.0,
    wait: Wait = True,
    backfill: Backfill = None,
    buffer_megabytes: BufferSize = BUFFER_MEGABYTES,
    secret_key: SecretKey = None,
    allowed_keys: AllowedKeys = None,
    tof: Tof = 1,
    ptof: Ptof = False,
    ptof_delay: PtofDelay = 0.0,
) -> None:
    """Publish recorded spectra, with their recorded times."""
    from tofstream.campaign.inputs import survey_inputs
    from tofstream.sources.files.recordings import read_all

    _, recordings, notes, problems = survey_inputs(files, reading_from(tof, ptof, ptof_delay))
    exit_with(problems)
    for note in notes:
        errors.print(f"Note: {note}")
    # Each replay is a run of its own, or a daemon that saw the last one would take it for repeats.
    suffix = uuid.uuid4().hex[:8]
    spectra = (replace(one, run=f"{one.run}-{suffix}") for one in read_all(recordings, problems))
    with publishing(bind, backfill, buffer_megabytes, secret_key, allowed_keys) as publisher:
        _publish(publisher, wait, speed, spectra)
    exit_with(problems)


def keys(name: Annotated[Path, typer.Argument(help="Such as keys/daemon.", show_default=False)]) -> None:
    """Make a pair of CURVE keys."""
    from tofstream.sources.stream.curve import create_keys

    public, secret = create_keys(name)
    console.print(f"Wrote {public}, for the other side, and {secret}, which stays here.")
