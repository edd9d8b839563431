"""Paths and station files, in the forms that a script gives them."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tofstream.analysis.vocabulary.errors import UserError

if TYPE_CHECKING:
    from tofstream.station.station import Station

PathLike = str | os.PathLike[str]
Config = PathLike | Mapping[str, Any]  # a station file, or its sections


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise UserError(f"{path!r} is not a path; give text or a pathlib.Path")
    return Path(path).expanduser()


def as_paths(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """One, or several."""
    if isinstance(paths, str) or not isinstance(paths, Iterable):
        return [as_path(paths)]
    given = [as_path(path) for path in paths]
    if not given:
        raise UserError("no file is named; give a path, or a list of them")
    return given


def station_of(profile: str | None, config: Config | None) -> "Station":
    from tofstream.station.station import load_station, make_station  # reading an archive does without numba

    if isinstance(config, Mapping):
        return make_station(dict(config), profile, "config")
    return load_station(None if config is None else as_path(config), profile)
