"""`simulate` and `replay`."""

import math
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .common import Bind, Duration, Files, Profile, Speed, Wait, console, create_text_file, errors, exit_with

if TYPE_CHECKING:
    from ...analysis.records import Spectrum


def _publish(bind: str, wait: bool, speed: float, spectra: "Iterator[Spectrum]") -> None:
    from ...sources.publisher import Publisher
    from ..service import on_stop_signal

    stop = threading.Event()
    with on_stop_signal(stop.set), Publisher(bind, stop) as publisher:
        console.print(f"Publishing on {publisher.endpoint}" + (", once someone subscribes" if wait else ""))
        if wait:
            publisher.wait_for_subscriber()
        console.print(f"Published {publisher.publish(spectra, speed)} spectra")


def simulate(
    profile: Profile,
    bind: Bind = "tcp://127.0.0.1:5555",
    speed: Speed = 1.0,
    duration: Duration = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same spectra.")] = 0,
    start: Annotated[
        float | None, typer.Option(min=0, max=7e9, help="Unix time of the first spectrum; now if not given.")
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="Write the true values of each spectrum to this CSV file.")] = None,
    wait: Wait = True,
) -> None:
    """Publish the spectra of a simulated instrument."""
    from ...simulator.catalogue import INSTRUMENTS, recording_truth
    from ..station import check_profile

    instrument = INSTRUMENTS[check_profile(profile)]()
    limit = None if duration is None else math.ceil(duration / instrument.duration)
    with ExitStack() as stack:
        truth_file = stack.enter_context(create_text_file(truth)) if truth else None

        def spectra() -> "Iterator[Spectrum]":
            first_time = float(int(time.time())) if start is None else start
            made = islice(instrument.run(seed, first_time, f"simulation-{uuid.uuid4().hex[:8]}"), limit)
            yield from (
                recording_truth(made, instrument.ions, truth_file) if truth_file else (spectrum for spectrum, _ in made)
            )

        _publish(bind, wait, speed, spectra())


def replay(files: Files, bind: Bind = "tcp://127.0.0.1:5555", speed: Speed = 1.0, wait: Wait = True) -> None:
    """Publish recorded spectra, with their recorded times."""
    from ...sources.recordings import read_all, survey

    notes: list[str] = []
    problems: list[str] = []
    recordings = survey(files, notes, problems)
    exit_with(problems)
    for note in notes:
        errors.print(f"Note: {note}")
    # Each replay is a run of its own, or a daemon that saw the last one would take it for repeats.
    suffix = uuid.uuid4().hex[:8]
    _publish(bind, wait, speed, (replace(one, run=f"{one.run}-{suffix}") for one in read_all(recordings, problems)))
    exit_with(problems)
