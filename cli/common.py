"""What the commands share: their output, their common options, and how they fail."""

import io
import logging
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, BinaryIO

import typer
from rich.console import Console

from tofstream.analysis.profiles import PROFILES
from tofstream.analysis.vocabulary.errors import UserError

if TYPE_CHECKING:
    from tofstream.sources.stream.publisher import Publisher

# Users' labels may hold brackets, which are no markup.
console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
errors = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)

_PROFILE_HELP = f"One of {', '.join(PROFILES)}."
Profile = Annotated[str, typer.Option(help=_PROFILE_HELP)]
OptionalProfile = Annotated[str | None, typer.Option("--profile", help=_PROFILE_HELP)]
StationFile = Annotated[Path, typer.Argument(help="The station file.", show_default=False)]
Config = Annotated[Path | None, typer.Option(help="A station file.")]
Files = Annotated[
    list[Path],
    typer.Argument(
        help="Tofwerk, Ionicon or raw archive files, particles as CSV files, or folders of them.", show_default=False
    ),
]
Bind = Annotated[str, typer.Option(help="The ZeroMQ endpoint to publish on.")]
Speed = Annotated[float, typer.Option(min=0, help="Times faster than real time; 0 for as fast as possible.")]
Duration = Annotated[float | None, typer.Option(min=0, max=1e12, help="Stop after this many simulated seconds.")]
Wait = Annotated[bool, typer.Option(help="Wait for a subscriber before the first spectrum.")]
Backfill = Annotated[str | None, typer.Option(help="Serve missed spectra here, such as tcp://127.0.0.1:5556.")]
BufferSize = Annotated[float, typer.Option(min=0.001, max=1e6, help="How much is kept for the backfill.")]
SecretKey = Annotated[Path | None, typer.Option(help="Encrypt with CURVE: our own .key_secret file.")]
AllowedKeys = Annotated[Path | None, typer.Option(help="The .key file of the one client, or a folder of them.")]


@contextmanager
def publishing(
    bind: str, backfill: str | None, buffer_megabytes: float, secret_key: Path | None, allowed_keys: Path | None
) -> "Iterator[Publisher]":
    """Ctrl-C and SIGTERM set the publisher's `stop`."""
    from tofstream.daemon import systemd
    from tofstream.sources.stream.curve import ServerKeys
    from tofstream.sources.stream.publisher import Publisher

    from .signals import on_stop_signal

    stop = threading.Event()
    keys = ServerKeys.read(secret_key, allowed_keys)
    with on_stop_signal(stop.set), Publisher(bind, stop, backfill, buffer_megabytes, keys) as publisher:
        more = f", with backfill on {publisher.backfill_endpoint}" if backfill else ""
        console.print(f"Publishing on {publisher.endpoint}{more}")
        systemd.notify("READY=1")
        yield publisher


def exit_with(problems: Sequence[str]) -> None:
    """Prints each problem once and exits with status 2. Without any, it returns."""
    for problem in dict.fromkeys(problems):
        errors.print(f"tofstream: {problem}")
    if problems:
        raise typer.Exit(2)


def create_file(path: Path) -> BinaryIO:
    if path.suffix.lower() in (".h5", ".hdf5", ".toml"):
        raise UserError(f"{path}: this would overwrite data or settings; choose another name")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return path.open("wb")
    except OSError as error:
        raise UserError(f"{path}: cannot be written ({error.strerror}); close it, or choose another place") from None


def create_text_file(path: Path, encoding: str = "utf-8") -> io.TextIOWrapper:
    return io.TextIOWrapper(create_file(path), encoding=encoding, newline="")


def log_to_terminal() -> None:
    logging.Formatter.converter = time.gmtime
    logging.basicConfig(
        level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%SZ"
    )
    logging.getLogger("tofstream").setLevel(logging.INFO)


def time_option(option: str, text: str) -> float:
    """Unix seconds, from what the user gave for this option."""
    from tofstream.sources.times import parse_time

    try:
        return parse_time(text)
    except ValueError as error:
        raise UserError(f"{option} is {text!r}; {error}") from None
