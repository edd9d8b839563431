"""From recorded files to an archive."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace

import xarray
from rich.console import Console

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.campaign.batch import Options, process_files
from tofstream.campaign.recognise import Recognised, look_at_files

from .archives import open_archive
from .arguments import Config, PathLike, as_path, as_paths, station_of
from .spectra import refuse

log = logging.getLogger(__name__)


def process(
    paths: PathLike | Iterable[PathLike],
    profile: str | None = None,
    out: PathLike | None = None,
    *,
    config: Config | None = None,
    jobs: int | None = None,
) -> xarray.DataTree:
    """Analyses files, or folders of them, into the archive `out`, and opens that. What it holds already is left out.

    Without a profile the spectra choose one, and a warning says how clear that was.
    Without `out`, it is the station's archive folder. `jobs` is the number of processes, by default one for each core.
    If a file cannot be read, the others are still processed before the error is raised.
    """
    if jobs is not None and not (isinstance(jobs, int) and jobs >= 1):
        raise UserError(f"jobs is {jobs!r}; give 1 or more")
    files = as_paths(paths)
    if isinstance(config, Mapping):
        found = Recognised(station_of(profile, config))
    else:
        found = look_at_files(files, None if config is None else as_path(config), profile, tell=log.warning)
    station = found.station if out is None else replace(found.station, archive_directory=as_path(out))
    console = Console(stderr=True, markup=False, highlight=False)
    summary = process_files(files, station, Options(jobs=jobs), console, found.inputs)
    for line in [*summary.notes, *summary.interval_lines()]:
        log.warning("%s", line)
    refuse(summary.errors)
    return open_archive(station.archive_directory)
