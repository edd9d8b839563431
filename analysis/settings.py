"""The station file's sections that steer the analysis. docs/station-file.md explains each key."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from .calibration.library import Library
from .calibration.regression import Law

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
ResolvingPower = Annotated[float, Field(ge=20, le=1e6)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class DigitizerSettings(Section):
    bin_width: Annotated[float, Field(gt=0, lt=1e-6)] | None = None  # seconds
    single_ion_signal: Positive | None = None  # mV ns
    saturation: Positive | None = None  # in the samples' own unit


class IonSettings(Section):
    file: str | None = None
    list: tuple[str, ...] = ()
    polarity: Literal["+", "-"] = "+"
    unit_masses: Annotated[int, Field(ge=1, le=5000)] = 300


class CalibrationSettings(Section):
    ions: Annotated[tuple[str, ...], Field(min_length=2, max_length=40)]
    law: Law = "auto"
    window: Positive = 1800.0  # seconds
    library: Library = "none"
    compensate: bool = False


class PeakSettings(Section):
    resolving_power: (
        ResolvingPower | Annotated[tuple[tuple[Positive, ResolvingPower], ...], Field(min_length=1)] | None
    ) = None
    shape: str | None = None
    refresh: Positive = 600.0  # seconds


class UncertaintySettings(Section):
    position_ppm: NotNegative | None = None
    width_percent: NotNegative | None = None
    noise_factor: Positive | None = None


class SpeciesSettings(Section):
    interval: Annotated[float, Field(ge=0.001, le=86400)] = 60.0  # seconds
    quantifier: Literal["ions", "aerosol"] = "ions"
    background_lifetime: Positive = 7200.0  # seconds


class AerosolSettings(Section):
    ionisation_efficiency: Positive | None = None
    flow: Positive = 1.4  # cm3/s
    collection_efficiency: Annotated[float, Field(gt=0, le=1)] = 0.5
    airbeam_reference: Positive | None = None
    rie: dict[str, Positive] = Field(default_factory=dict)


class PtrSettings(Section):
    drift_length: Positive = 9.2  # cm
    rate_constant: Positive = 2e-9  # cm3/s


class AnalysisSettings(Section):
    digitizer: DigitizerSettings = DigitizerSettings()
    ions: IonSettings = IonSettings()
    calibration: CalibrationSettings
    peaks: PeakSettings = PeakSettings()
    uncertainty: UncertaintySettings = UncertaintySettings()
    species: SpeciesSettings = SpeciesSettings()
    aerosol: AerosolSettings = AerosolSettings()
    ptr: PtrSettings = PtrSettings()
