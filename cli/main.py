"""The `tofstream` command."""

import io
import logging
import os
import sys
from typing import Annotated

import typer

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.version import SOFTWARE_VERSION

from . import bridge, calibrate, export, files, live, operate, publish, window
from .common import console, errors
from .examples import EXAMPLES

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _print_version(wanted: bool) -> None:
    if wanted:
        console.print(f"tofstream {SOFTWARE_VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Live mass calibration and peak fitting for time-of-flight mass spectrometers."""


for command in (
    live.demo,
    live.init,
    live.validate,
    live.run,
    operate.reload,
    operate.note,
    window.monitor,
    files.process,
    files.inspect,
    files.discover,
    export.export,
    export.report,
    publish.simulate,
    publish.replay,
    publish.keys,
):
    app.command()(command)
app.command(cls=live.PluginCommand)(live.check)
app.add_typer(bridge.bridge, name="bridge")
app.add_typer(calibrate.calibrate, name="calibrate")
for group in (app, bridge.bridge, calibrate.calibrate):
    for info in group.registered_commands:
        assert info.callback is not None
        # The backspace keeps click from wrapping the line.
        info.epilog = f"\b\nExample:\n  tofstream {EXAMPLES[info.name or info.callback.__name__]}"


def main() -> None:
    # Our matrices are small, and BLAS's idle threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # an old Windows console has no ± or ³
    if logging.lastResort:  # it prints the warnings of commands that keep no log
        logging.lastResort.setFormatter(logging.Formatter("tofstream: warning: %(message)s"))
    try:
        app(prog_name="tofstream")
    except UserError as error:
        errors.print(f"tofstream: {' '.join(str(error).splitlines())}")
        sys.exit(2)
