"""Instrument profiles: the defaults that a station file overrides, in the station file's own form."""

import tomllib
from importlib.resources import files
from pathlib import Path
from typing import Any

PROFILES = ("acsm", "ams", "ptr", "iodide", "nitrate", "spams", "generic")


DEFAULT_FRAGMENTATION_TABLE = Path(__file__).with_name("fragmentation.csv")


def profile_defaults(name: str) -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath(f"{name}.toml").read_text(encoding="utf-8"))
