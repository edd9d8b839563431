"""`demo`, `init` and `run`."""

import logging
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .common import Duration, Profile, Speed, console, log_to_terminal

if TYPE_CHECKING:
    import asyncio


def demo(
    profile: Profile = "acsm",
    duration: Duration = None,
    out: Annotated[Path | None, typer.Option(help="Keep the archive in this folder.")] = None,
    speed: Speed = 1.0,
) -> None:
    """Run a simulated instrument, the daemon and a broker together."""
    from ..demo import run_demo
    from ..service import run_until_signal
    from ..station import check_profile

    log_to_terminal()
    profile = check_profile(profile)
    with tempfile.TemporaryDirectory(prefix="tofstream-demo-") as scratch:
        run_until_signal(lambda stop: run_demo(profile, duration, speed, out or Path(scratch), console, stop))


def init(profile: Profile) -> None:
    """Print a commented station file."""
    from ..station import check_profile
    from ..template import station_template

    sys.stdout.write(station_template(check_profile(profile)))


def run(station_file: Annotated[Path, typer.Argument(help="The station file.", show_default=False)]) -> None:
    """Run the daemon until Ctrl-C or SIGTERM."""
    from ..service import Service, run_until_signal
    from ..station import load_station

    log_to_terminal()
    station = load_station(station_file)
    for key in station.keys_without_effect:
        logging.getLogger(__name__).warning("%s: %s has no effect in this version", station_file, key)

    async def serve(stop: "asyncio.Event") -> None:
        await Service(station).run(stop)

    run_until_signal(serve)
