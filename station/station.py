"""The station file: a profile's defaults, the station's changes, and the files that they name."""

import difflib
import re
import tempfile
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from tofstream.analysis.analyser import make_analyser
from tofstream.analysis.method.method import Method
from tofstream.analysis.profiles import PROFILES, profile_defaults
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Layout
from tofstream.sinks.archive.writer import ArchiveWriter
from tofstream.sinks.common.alerts import ALERTS
from tofstream.sources.tables.text import read_text

from .settings import Settings
from .tables import load_method, optional_path, station_path


@dataclass(frozen=True, eq=False)
class Station:
    """A checked station file, with the tables that it names."""

    settings: Settings
    method: Method
    archive_directory: Path
    folder: Path  # that paths are relative to
    origin: str  # its name in messages

    def path(self, written: str | None) -> Path | None:
        """The file that a setting names, or None if it names none."""
        return optional_path(self.folder, written)

    def check_species(self, layout: Layout) -> None:
        """Refuses an alert on a species that the analysis does not give."""
        for name in self.settings.alerts.species.keys() - set(layout.species):
            nearest = difflib.get_close_matches(name, layout.species, n=1, cutoff=0.0)[0]
            raise UserError(f"{self.origin}: alerts.species: there is no species {name!r}; the nearest is {nearest!r}")

    def check_archive_directory(self) -> None:
        """Creates it, and refuses one that cannot be written."""
        try:
            self.archive_directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.archive_directory).close()
        except OSError as error:
            raise UserError(
                f"{self.archive_directory}: cannot be written ({error.strerror}); choose another folder"
            ) from None

    def archive_writer(self, layout: Layout, durable: bool = False) -> ArchiveWriter:
        """A writer into the archive folder, under the instrument's name and with these settings."""
        self.check_archive_directory()
        name = self.settings.instrument.name
        rotate = self.settings.archive.rotate
        return ArchiveWriter(self.archive_directory, name, layout, self.settings.model_dump_json(), rotate, durable)


def load_station(path: Path | None, profile: str | None = None, tof: int | None = None) -> Station:
    """From a station file, from a profile alone, or from both, if they agree."""
    given = with_tof(read_sections(path) if path else {}, tof)
    return make_station(given, profile, str(path or "settings"), path.parent if path else Path())


def with_tof(given: dict[str, Any], tof: int | None) -> dict[str, Any]:
    """The sections of a station file, with `--tof` overriding `source.tof`."""
    return given if tof is None else given | {"source": given.get("source", {}) | {"tof": tof}}


def read_sections(path: Path) -> dict[str, Any]:
    """A station file as it is written. Its keys are checked, but not their values."""
    try:
        given = tomllib.loads(_with_windows_paths(_with_plain_spaces(read_text(path))))
    except tomllib.TOMLDecodeError as error:
        raise UserError(
            f"{path}: {error}; write key = value, with text in straight quotes and a decimal point"
        ) from None
    _refuse_unknown_keys(given, Settings, str(path))
    return given


def make_station(
    given: dict[str, Any], profile: str | None = None, origin: str = "settings", folder: Path = Path()
) -> Station:
    """From the sections of a station file. `origin` names it in messages, and paths are relative to `folder`."""
    _refuse_unknown_keys(given, Settings, origin)
    named = _chosen_profile(given, profile, origin)
    merged = profile_defaults(named) | {"instrument": {"name": named}}
    for section, keys in given.items():
        merged[section] = merged.get(section, {}) | keys
    merged["instrument"]["profile"] = named
    try:
        settings = Settings.model_validate(merged)
    except ValidationError as error:
        raise UserError(f"{origin}: {_first_problem(error)}") from None
    method = load_method(settings, origin, folder)
    _refuse_unknown_alerts(settings.alerts.off, method, origin)
    return Station(settings, method, station_path(folder, settings.archive.directory), folder, origin)


def _refuse_unknown_alerts(names: tuple[str, ...], method: Method, origin: str) -> None:
    if set(names) <= set(ALERTS):
        return
    known = [*ALERTS, *(check.name for check in make_analyser(method).layout.checks)]
    for name in names:
        if name not in known:
            raise UserError(f"{origin}: alerts.off: there is no alert {name!r}; choose among {', '.join(known)}")


def _chosen_profile(given: dict[str, Any], option: str | None, origin: str) -> str:
    named = given.get("instrument", {}).get("profile", option)
    if named is None:
        raise UserError(f"{origin}: no profile is named; set instrument.profile or --profile ({', '.join(PROFILES)})")
    place = "--profile" if named == option else f"{origin}: instrument.profile"
    profile = check_profile(str(named), place)
    if option is not None and check_profile(option) != profile:
        raise UserError(f"{origin}: instrument.profile is {profile}, but --profile is {option}; give only one")
    return profile


def _first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    # pydantic's location also holds the names of its validators, which are no keys.
    key = ".".join(str(part) for part in problem["loc"][:4] if isinstance(part, int) or part.isidentifier())
    cure = problem["msg"].removeprefix("Value error, ")
    cure = cure[0].lower() + cure[1:]
    return f"{key} is not usable: {cure}" if key else cure


def check_profile(name: str, place: str = "--profile") -> str:
    """The profile's name in lower case. An unknown one is refused, as a mistake at `place`."""
    if name.strip().lower() not in PROFILES:
        raise UserError(f"{place}: there is no profile {name!r}; choose one of {', '.join(PROFILES)}")
    return name.strip().lower()


def _with_plain_spaces(text: str) -> str:
    """A web page leaves unbreakable spaces around a key."""
    return re.sub(r"(?m)^[\w. \t\xa0]+=[ \t\xa0]*", lambda match: match[0].replace("\xa0", " "), text)


def _with_windows_paths(text: str) -> str:
    """In a path, a single backslash is a separator: "C:\\data\\new" holds no line feed."""

    def with_slashes(match: re.Match[str]) -> str:
        key, path = match.groups()
        has_doubled = "\\\\" in path
        has_single = re.search(r"[^\\]\\[^\\]", path)
        if has_doubled and not has_single:  # escaped as TOML wants it
            return key + path
        return key + path.replace("\\", "/")

    return re.sub(
        r'(?m)^(\s*(?:\w+\.)?(?:\w*file|directory|shape|fragmentation_table|allowed_keys|like)\s*=\s*)("[^"\n]*")',
        with_slashes,
        text,
    )


def _sections(model: type[BaseModel]) -> dict[str, type[BaseModel]]:
    kinds = {name: field.annotation for name, field in model.model_fields.items()}
    return {name: kind for name, kind in kinds.items() if isinstance(kind, type) and issubclass(kind, BaseModel)}


def _refuse_unknown_keys(given: dict[str, Any], model: type[BaseModel], origin: str, prefix: str = "") -> None:
    sections = _sections(model)
    for key, value in given.items():
        if key not in model.model_fields:
            # A key may also stand under the wrong heading.
            elsewhere = [f"{name}.{key}" for name, kind in _sections(Settings).items() if key in kind.model_fields]
            nearest = prefix + difflib.get_close_matches(key.lower(), list(model.model_fields), n=1, cutoff=0.0)[0]
            raise UserError(
                f"{origin}: unknown key {prefix + key!r}; the nearest known one is {(elsewhere or [nearest])[0]}"
            )
        if key in sections:
            if not isinstance(value, dict):
                raise UserError(f"{origin}: {prefix}{key} is a section; write [{prefix}{key}] and its keys below")
            _refuse_unknown_keys(value, sections[key], origin, f"{prefix}{key}.")
