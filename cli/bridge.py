"""`bridge tofdaq`, `bridge ionicon` and `bridge folder`."""

import hashlib
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sources.defaults import BUFFER_MEGABYTES, SPECTRA_ENDPOINT

from .common import AllowedKeys, Backfill, Bind, BufferSize, SecretKey, log_to_terminal, publishing
from .reading import Ptof, PtofDelay, Tof, reading_from

bridge = typer.Typer(help="Publish an instrument's spectra.", no_args_is_help=True, rich_markup_mode=None)


@bridge.command()
def tofdaq(
    dll: Annotated[str, typer.Option(help="The vendor's library.")] = "TofDaqDll.dll",
    bind: Bind = SPECTRA_ENDPOINT,
    backfill: Backfill = None,
    buffer_megabytes: BufferSize = BUFFER_MEGABYTES,
    secret_key: SecretKey = None,
    allowed_keys: AllowedKeys = None,
) -> None:
    """From a running TofDaq recorder, on its own PC. It only reads."""
    from tofstream.sources.bridges.tofdaq import TofDaq

    log_to_terminal()
    recorder = TofDaq(dll)
    with publishing(bind, backfill, buffer_megabytes, secret_key, allowed_keys) as publisher:
        for spectrum in recorder.spectra(publisher.stop):
            publisher.send(spectrum)
        publisher.wait_until_archived()


@bridge.command()
def ionicon(
    url: Annotated[str, typer.Argument(help="The instrument's MQTT broker.")] = "mqtt://127.0.0.1:1883",
    duration: Annotated[
        float | None, typer.Option(min=1e-6, max=86400, help="Seconds in a cycle; from their times if not given.")
    ] = None,
    username: Annotated[str | None, typer.Option(help="Its password is in TOFSTREAM_IONICON_PASSWORD.")] = None,
    password_file: Annotated[str | None, typer.Option(help="Or in this file.")] = None,
    ca_file: Annotated[str | None, typer.Option(help="The authority behind an mqtts broker.")] = None,
    bind: Bind = SPECTRA_ENDPOINT,
    backfill: Backfill = None,
    buffer_megabytes: BufferSize = BUFFER_MEGABYTES,
    secret_key: SecretKey = None,
    allowed_keys: AllowedKeys = None,
) -> None:
    """From an IoniTOF's MQTT stream. It only subscribes."""
    from tofstream.sources.bridges.ionicon import ionicon_spectra
    from tofstream.station.credentials import broker_from_options

    log_to_terminal()
    broker = broker_from_options(url, username, password_file, ca_file, "TOFSTREAM_IONICON_PASSWORD")
    with publishing(bind, backfill, buffer_megabytes, secret_key, allowed_keys) as publisher:
        for spectrum in ionicon_spectra(**vars(broker), duration=duration, stop=publisher.stop):
            publisher.send(spectrum)
        publisher.wait_until_archived()


def _usual_place_file(directory: Path, tof: int) -> Path:
    import platformdirs

    digest = hashlib.sha256(bytes(directory.resolve())).hexdigest()[:16]
    analyser = "" if tof == 1 else f"-tof{tof}"
    return platformdirs.user_state_path("tofstream", appauthor=False) / f"folder-{digest}{analyser}.json"


@bridge.command()
def folder(
    directory: Annotated[Path, typer.Argument(help="Where the instrument saves its files.", show_default=False)],
    pattern: Annotated[str, typer.Option(help="The files' names, in it and below it.")] = "*.h5",
    settle: Annotated[float, typer.Option(min=0, help="A file is complete after this many seconds unchanged.")] = 10.0,
    rate: Annotated[float, typer.Option(min=0.001, help="The most spectra a second.")] = 50.0,
    place_file: Annotated[
        Path | None, typer.Option(help="Where it remembers its place; in the user's state folder if not given.")
    ] = None,
    bind: Bind = SPECTRA_ENDPOINT,
    backfill: Backfill = None,
    buffer_megabytes: BufferSize = BUFFER_MEGABYTES,
    secret_key: SecretKey = None,
    allowed_keys: AllowedKeys = None,
    tof: Tof = 1,
    ptof: Ptof = False,
    ptof_delay: PtofDelay = 0.0,
) -> None:
    """From each file in a folder, once it is complete. It writes nothing there."""
    from tofstream.sinks.archive.damage import vetting
    from tofstream.sinks.archive.state_folder import lock_or_refuse, replace_file
    from tofstream.sources.bridges.folder import FolderBridge, read_places

    log_to_terminal()
    if not directory.is_dir():
        raise UserError(f"{directory}: no such folder; name the one where the instrument saves its files")
    if not pattern or Path(pattern).anchor or "**" in pattern:
        raise UserError(f"--pattern is {pattern!r}; write one such as '*.h5'")
    reading = reading_from(tof, ptof, ptof_delay)
    path = place_file or _usual_place_file(directory, tof)
    lock = lock_or_refuse(Path(f"{path}.lock"), f"{path}: another bridge is using it; stop that, or set --place-file")
    try:
        places = read_places(path.read_bytes()) if path.exists() else {}
    except (OSError, ValueError) as error:
        raise UserError(f"{path}: cannot be read ({error}); delete it to publish every file again") from None
    save = partial(replace_file, path)
    with publishing(bind, backfill, buffer_megabytes, secret_key, allowed_keys) as publisher, vetting() as vet:
        FolderBridge(directory, pattern, settle, rate, publisher, places, save, reading, vet).run()
    lock.release()
