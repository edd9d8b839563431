"""`demo`, `init`, `validate`, `run` and `check`."""

import contextlib
import os
import signal
import sys
import tempfile
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sources.defaults import METRICS_ADDRESS

from .common import Duration, OptionalProfile, Profile, Speed, StationFile, console, errors, log_to_terminal
from .reading import OptionalTof
from .window import require_window

if TYPE_CHECKING:
    import asyncio


def demo(
    profile: Profile = "acsm",
    duration: Duration = None,
    out: Annotated[Path | None, typer.Option(help="Keep the archive in this folder.")] = None,
    speed: Speed = 1.0,
    monitor: Annotated[bool, typer.Option("--monitor", help="Open the window too; closing it ends the demo.")] = False,
) -> None:
    """Run a simulated instrument, the daemon and a broker together."""
    from tofstream.station.station import check_profile

    from .demo import run_demo
    from .signals import run_until_signal

    if monitor:
        require_window(needs_screen=True)
    log_to_terminal()
    profile = check_profile(profile)
    with tempfile.TemporaryDirectory(prefix="tofstream-demo-") as scratch:
        run_until_signal(lambda stop: run_demo(profile, duration, speed, out or Path(scratch), monitor, console, stop))


def init(
    more_files: Annotated[list[Path] | None, typer.Argument(metavar="[FILE]...", hidden=True)] = None,
    first_files: Annotated[
        list[Path] | None,
        typer.Option("--from", metavar="FILE...", help="Raw files or folders, from which the settings are found."),
    ] = None,
    profile: OptionalProfile = None,
    tof: OptionalTof = None,
) -> None:
    """Print a commented station file: for a profile, or for the instrument that recorded some files."""
    from tofstream.station.station import check_profile
    from tofstream.station.template import station_template

    profile = None if profile is None else check_profile(profile)
    if first_files:
        from tofstream.campaign.recognise import station_text_for_files

        sys.stdout.write(station_text_for_files([*first_files, *(more_files or ())], profile, tof, errors.print))
    elif more_files or tof or profile is None:
        raise UserError("give --from and some raw files, or only --profile")
    else:
        sys.stdout.write(station_template(profile))


def validate(station_file: StationFile) -> None:
    """Read a station file and its tables, and print what they mean. Nothing is started."""
    from tofstream.station.station import load_station
    from tofstream.station.validation import check_station, describe_station

    station = load_station(station_file)
    console.print("\n".join(describe_station(station, check_station(station))))


def _wait_our_turn() -> None:
    """On Linux, a thread that wakes then interrupts no other: neither the acquisition, nor one of our own."""
    with contextlib.suppress(AttributeError, OSError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def run(station_file: StationFile) -> None:
    """Run the daemon until Ctrl-C or SIGTERM. SIGHUP reloads the alert limits."""
    hang_up = threading.Event()
    if hasattr(signal, "SIGHUP"):  # before the slow imports, during which it would end the process
        signal.signal(signal.SIGHUP, lambda *_: hang_up.set())

    from tofstream.daemon.reload import ReloadSource
    from tofstream.daemon.service import Service
    from tofstream.station.station import load_station

    from .signals import run_until_signal

    log_to_terminal()
    station = load_station(station_file)
    _wait_our_turn()

    async def serve(stop: "asyncio.Event") -> None:
        await Service(station, reload_from=ReloadSource(station_file, hang_up)).run(stop)

    run_until_signal(serve)


class PluginCommand(TyperCommand):
    """To Nagios, exit status 2 would mean that the station is in trouble."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        from .check import UNKNOWN, verdict

        try:
            return super().parse_args(ctx, args)
        except typer.Exit:
            raise
        except Exception as error:
            console.print(verdict(UNKNOWN, f"{error}; see `tofstream check --help`")[1])
            raise typer.Exit(UNKNOWN) from None


def check(
    url: Annotated[str, typer.Argument(help="The daemon's prometheus.listen.")] = f"http://{METRICS_ADDRESS}",
    timeout: Annotated[float, typer.Option("--timeout", "-t", min=0.001, max=3600, help="Seconds to wait.")] = 10.0,
) -> None:
    """Report a daemon's health as a Nagios or Icinga plugin."""
    from .check import check as check_daemon

    status, line = check_daemon(url, timeout)
    console.print(line)
    raise typer.Exit(status)
