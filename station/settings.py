"""The station file's sections that steer the daemon. docs/station-file.md explains each key."""

import re
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from tofstream.analysis.vocabulary.settings import AnalysisSettings, Finite, Limits, NotNegative, Positive, Section
from tofstream.sources.defaults import METRICS_ADDRESS, MONITOR_ENDPOINT, SPECTRA_ENDPOINT
from tofstream.sources.files.reading import Reading

from .ebas_settings import EbasSettings


def _topic_level(name: str) -> str:
    if not re.fullmatch(r"\w[\w .()-]{0,63}", name):
        raise ValueError("use up to 64 letters, digits, spaces and . _ - ( ), since it goes into topics and file names")
    return name


def _endpoint(endpoint: str) -> str:
    match = re.fullmatch(r"tcp://[\w.*:\[\]-]+:(\d{1,5})|ipc://.+", endpoint)
    if not match or not 0 < int(match[1] or 1) < 65536:
        raise ValueError("write a ZeroMQ endpoint such as tcp://127.0.0.1:5555")
    return endpoint


def _host_and_port(address: str) -> str:
    if not address:
        return address
    match = re.fullmatch(r"[\w.:\[\]-]+:(\d{1,5})", address)
    if not match or int(match[1]) > 65535:
        raise ValueError('write an address such as 127.0.0.1:9464, or "" for none')
    return address


def _mqtt_url(url: str) -> str:
    if "@" in url:
        raise ValueError("leave the user and the password out of the URL; set username and password_file")
    parts = urlsplit(url)
    if url and (parts.scheme not in ("mqtt", "mqtts") or not parts.hostname or parts.port == 0):
        raise ValueError("write a URL such as mqtt://127.0.0.1:1883, or mqtts://host:8883 for TLS")
    if url and not all(0 < len(label) < 64 for label in (parts.hostname or "").removesuffix(".").split(".")):
        raise ValueError("the host's name has an empty or overlong part; check its dots")
    return url


Endpoint = Annotated[str, AfterValidator(_endpoint)]
Share = Annotated[float, Field(gt=0, lt=1)]
Name = Annotated[str, Field(pattern=r"^[^\x00]+$")]


class InstrumentSettings(Section):
    profile: str
    name: Annotated[str, AfterValidator(_topic_level)]


class SourceSettings(Section):
    """`[source]`: the publisher of spectra, and how files are read."""

    endpoint: Endpoint = SPECTRA_ENDPOINT
    backfill: Endpoint | None = None
    queue_megabytes: Annotated[float, Field(ge=0.001, le=1e5)] = 200.0
    server_key_file: str | None = None
    secret_key_file: str | None = None
    tof: Annotated[int, Field(ge=1, le=2)] = 1
    ptof: bool | None = None  # by default, for an AMS
    ptof_delay: Annotated[float, Field(ge=-0.01, le=0.01)] = 0.0  # seconds


class ArchiveSettings(Section):
    """`[archive]`: where results go, and how long they are kept."""

    directory: str = "data"
    rotate: Annotated[Positive, Field(ge=1)] = 86400.0  # seconds
    sync: Annotated[float, Field(ge=0.01, le=60)] = 1.0  # seconds
    reserve_megabytes: NotNegative | None = None
    keep_days: Annotated[float, Field(gt=0, le=1e6)] | None = None
    compress: bool = True
    raw: Literal["none", "spectra", "sums"] = "none"
    raw_keep_days: Annotated[float, Field(gt=0, le=1e6)] | None = None


class MqttSettings(Section):
    """`[mqtt]`: the broker, or none if the URL is empty."""

    url: Annotated[str, AfterValidator(_mqtt_url)] = ""
    queue_megabytes: Annotated[float, Field(ge=0.001, le=1e4)] = 200.0
    client_id: Annotated[str, Field(pattern=r"^[^\x00-\x1f]{1,256}$")] | None = None  # by default, tofstream-<name>
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    certificate_file: str | None = None
    key_file: str | None = None

    @model_validator(mode="after")
    def _is_as_safe_as_it_looks(self) -> Self:
        if (self.ca_file or self.certificate_file or self.key_file) and self.url.lower().startswith("mqtt:"):
            raise ValueError("certificates need TLS; write mqtts:// in the URL")
        if self.password_file and not self.username:
            raise ValueError("a password needs a username; give one")
        if self.key_file and not self.certificate_file:
            raise ValueError("key_file needs its certificate_file; give both")
        return self


class AlertSettings(Section):
    """`[alerts]`: when a fault is reported. Falls and shares are fractions of one."""

    hold: NotNegative = 60.0  # seconds
    off: tuple[str, ...] = ()  # make_station checks them, since the self-checks add names
    no_data: Positive = 30.0  # seconds
    stall: Annotated[Positive, Field(ge=2)] = 60.0  # seconds in which a stage that has work must make progress
    maintenance: NotNegative = 14400.0  # the most seconds for which a maintenance period holds alerts back
    backlog: Positive = 60.0  # seconds of spectra
    drift_ppm: Positive = 300.0  # within an hour
    resolving_power: Positive | None = None
    resolving_power_fall: Share = 0.15
    airbeam_fall: Share = 0.3
    reagent_fall: Share = 0.25
    poor_fit_share: Share = 0.25
    disk_megabytes: Positive | None = None
    aux: dict[Name, Limits] = Field(default_factory=dict)
    species: dict[Name, Finite] = Field(default_factory=dict)


class PrometheusSettings(Section):
    listen: Annotated[str, AfterValidator(_host_and_port)] = METRICS_ADDRESS


class MonitorSettings(Section):
    listen: str = MONITOR_ENDPOINT
    secret_key_file: str | None = None
    allowed_keys: str | None = None


class Settings(AnalysisSettings):
    """Every section of a station file."""

    instrument: InstrumentSettings
    source: SourceSettings = SourceSettings()
    archive: ArchiveSettings = ArchiveSettings()
    mqtt: MqttSettings = MqttSettings()
    prometheus: PrometheusSettings = PrometheusSettings()
    monitor: MonitorSettings = MonitorSettings()
    alerts: AlertSettings = AlertSettings()
    ebas: EbasSettings = Field(EbasSettings(), exclude=True)  # it names people, so archives do not store it

    @model_validator(mode="after")
    def _particles_have_no_sums(self) -> Self:
        if self.archive.raw == "sums" and self.species.quantifier == "particles":
            raise ValueError('archive.raw cannot be "sums", since particles share no calibration; write "spectra"')
        return self

    @property
    def reading(self) -> Reading:
        """How this station's files are read."""
        source = self.source
        ptof = self.species.quantifier == "ams" if source.ptof is None else source.ptof
        return Reading(source.tof, ptof, source.ptof_delay)

    @property
    def aux_limits(self) -> dict[str, tuple[float, float]]:
        """The limits of the quality checks raise alerts too."""
        quality = self.quality
        of_quality = (
            (self.aerosol.flow_trace, quality.flow),
            (quality.vaporiser_trace, quality.vaporiser),
            (quality.inlet_pressure_trace, quality.inlet_pressure),
        )
        return {trace: limits for trace, limits in of_quality if trace and limits} | self.alerts.aux
