"""The station file: a profile's defaults, the station's changes, and the files that they name."""

import difflib
import re
import tempfile
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, Field, ValidationError

from ..analysis.errors import UserError
from ..analysis.method import Method
from ..analysis.profiles import PROFILES, profile_defaults
from ..analysis.records import Layout
from ..analysis.settings import AnalysisSettings, Positive, Section
from ..sinks.archive import ArchiveWriter
from ..sources.tables import read_text
from .station_files import load_method, station_path


def _topic_level(name: str) -> str:
    if not re.fullmatch(r"\w[\w .()-]{0,63}", name):
        raise ValueError("use up to 64 letters, digits, spaces and . _ - ( ), since it goes into topics and file names")
    return name


def check_endpoint(endpoint: str) -> str:
    match = re.fullmatch(r"tcp://[\w.*:\[\]-]+:(\d{1,5})|ipc://.+", endpoint)
    if not match or not 0 < int(match[1] or 1) < 65536:
        raise ValueError("write a ZeroMQ endpoint such as tcp://127.0.0.1:5555")
    return endpoint


def _host_and_port(address: str) -> str:
    if address and not (re.fullmatch(r"[\w.:\[\]-]+:\d{1,5}", address) and int(address.rpartition(":")[2]) < 65536):
        raise ValueError('write an address such as 127.0.0.1:9464, or "" for none')
    return address


def _mqtt_url(url: str) -> str:
    parts = urlsplit(url)
    if url and (parts.scheme != "mqtt" or not parts.hostname or parts.port == 0 or parts.username is not None):
        raise ValueError("write a URL such as mqtt://127.0.0.1:1883; TLS and passwords are not supported")
    return url


Endpoint = Annotated[str, AfterValidator(check_endpoint)]


class InstrumentSettings(Section):
    profile: str
    name: Annotated[str, AfterValidator(_topic_level)]


class SourceSettings(Section):
    endpoint: Endpoint = "tcp://127.0.0.1:5555"
    backfill: Endpoint | None = None
    queue_megabytes: Annotated[float, Field(ge=0.001, le=1e5)] = 200.0


class ArchiveSettings(Section):
    directory: str = "data"
    rotate: Annotated[Positive, Field(ge=1)] = 86400.0  # seconds


class MqttSettings(Section):
    url: Annotated[str, AfterValidator(_mqtt_url)] = ""


class PrometheusSettings(Section):
    listen: Annotated[str, AfterValidator(_host_and_port)] = "127.0.0.1:9464"


class MonitorSettings(Section):
    listen: str = "tcp://127.0.0.1:5557"


class Settings(AnalysisSettings):
    instrument: InstrumentSettings
    source: SourceSettings = SourceSettings()
    archive: ArchiveSettings = ArchiveSettings()
    mqtt: MqttSettings = MqttSettings()
    prometheus: PrometheusSettings = PrometheusSettings()
    monitor: MonitorSettings = MonitorSettings()


@dataclass(frozen=True, eq=False)
class Station:
    settings: Settings
    method: Method
    archive_directory: Path

    @property
    def keys_without_effect(self) -> list[str]:
        """Keys that are reserved for parts that do not exist, and that the station has set."""
        given = self.settings.model_dump(exclude_unset=True)
        reserved = ("source.backfill", "monitor.listen")
        return [key for key in reserved if key.partition(".")[2] in given.get(key.partition(".")[0], {})]

    def archive_writer(self, layout: Layout) -> ArchiveWriter:
        try:
            self.archive_directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.archive_directory).close()
        except OSError as error:
            raise UserError(
                f"{self.archive_directory}: cannot be written ({error.strerror}); choose another folder"
            ) from None
        name, rotate = self.settings.instrument.name, self.settings.archive.rotate
        return ArchiveWriter(self.archive_directory, name, layout, self.settings.model_dump_json(), rotate)


def load_station(path: Path | None, profile: str | None = None) -> Station:
    """From a station file, from a profile alone, or from both, if they agree."""
    given: dict[str, Any] = {}
    if path is not None:
        try:
            given = tomllib.loads(_with_windows_paths(read_text(path)))
        except tomllib.TOMLDecodeError as error:
            raise UserError(
                f"{path}: {error}; write key = value, with text in straight quotes and a decimal point"
            ) from None
    return make_station(given, profile, str(path or "settings"), path.parent if path else Path())


def make_station(
    given: dict[str, Any], profile: str | None = None, origin: str = "settings", folder: Path = Path()
) -> Station:
    """From the sections of a station file. `origin` names it in messages, and paths are relative to `folder`."""
    _refuse_unknown_keys(given, Settings, origin)
    named = given.get("instrument", {}).get("profile", profile)
    if named is None:
        raise UserError(f"{origin}: no profile is named; set instrument.profile or --profile ({', '.join(PROFILES)})")
    named = check_profile(str(named), f"{origin}: instrument.profile" if named != profile else "--profile")
    if profile is not None and check_profile(profile) != named:
        raise UserError(f"{origin}: instrument.profile is {named}, but --profile is {profile}; give only one")
    merged = profile_defaults(named) | {"instrument": {"name": named}}
    for section, keys in given.items():
        merged[section] = merged.get(section, {}) | keys
    merged["instrument"]["profile"] = named
    try:
        settings = Settings.model_validate(merged)
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(map(str, [part for part in problem["loc"][:4] if isinstance(part, int) or part.isidentifier()]))
        cure = problem["msg"].removeprefix("Value error, ")
        raise UserError(f"{origin}: {key} is not usable: {cure[0].lower()}{cure[1:]}") from None
    return Station(settings, load_method(settings, origin, folder), station_path(folder, settings.archive.directory))


def check_profile(name: str, place: str = "--profile") -> str:
    if name.strip().lower() not in PROFILES:
        raise UserError(f"{place}: there is no profile {name!r}; choose one of {', '.join(PROFILES)}")
    return name.strip().lower()


def _with_windows_paths(text: str) -> str:
    """In a path, a single backslash is a separator: "C:\\data\\new" holds no line feed."""

    def with_slashes(match: re.Match[str]) -> str:
        return (
            match[0]
            if "\\\\" in match[2] and not re.search(r"[^\\]\\[^\\]", match[2])
            else match[1] + match[2].replace("\\", "/")
        )

    return re.sub(
        r'(?m)^(\s*(?:\w+\.)?(?:file|directory|shape|fragmentation_table)\s*=\s*)("[^"\n]*")', with_slashes, text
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
