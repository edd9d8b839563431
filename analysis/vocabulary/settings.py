"""The station file's sections that steer the analysis. docs/station-file.md explains each key."""

import math
import re
from datetime import UTC, datetime
from typing import Annotated, Literal, Self, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from .records import Interpolation

Law = Literal["auto", "sqrt", "free"]
Library = Literal["protonated", "fragments", "elements", "none"]

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
ResolvingPower = Annotated[float, Field(ge=20, le=1e6)]


class Section(BaseModel):
    """A table of the station file. It refuses unknown keys and cannot be changed."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class DigitizerSettings(Section):
    """`[digitizer]`: how samples become ions."""

    bin_width: Annotated[float, Field(gt=0, lt=1e-6)] | None = None  # seconds
    single_ion_signal: Positive | None = None  # mV ns
    saturation: Positive | None = None  # in the samples' own unit
    counting: bool = False
    extractions: Annotated[int, Field(ge=1)] | None = None  # in each spectrum
    extending_dead_time: Annotated[float, Field(ge=0, lt=1e-6)] = 1.3e-9  # seconds
    dead_time: Annotated[float, Field(ge=0, lt=1e-6)] = 15e-9  # seconds


class IonSettings(Section):
    """`[ions]`: the ions to fit."""

    file: str | None = None
    list: tuple[str, ...] = ()
    names: dict[str, str] = Field(default_factory=dict)  # by formula
    polarity: Literal["+", "-"] = "+"
    unit_masses: Annotated[int, Field(ge=1, le=5000)] = 300

    @property
    def charge(self) -> int:
        return 1 if self.polarity == "+" else -1


class Pin(Section):
    """A peak that the user has recognised."""

    bin: NotNegative  # from 0
    ion: str


def _two_or_none(pins: tuple[Pin, ...]) -> tuple[Pin, ...]:
    if len(pins) not in (0, 2):
        raise ValueError('give two, such as [{ bin = 5385, ion = "N2+" }, { bin = 6927, ion = "CO2+" }]')
    return pins


class CalibrationSettings(Section):
    """`[calibration]`: the calibrants and the law of the mass axis."""

    ions: Annotated[tuple[str, ...], Field(max_length=40)] = ()
    law: Law = "auto"
    window: Positive = 1800.0  # seconds
    library: Library = "none"
    compensate: bool = False
    pins: Annotated[tuple[Pin, ...], AfterValidator(_two_or_none)] = ()


class ChemistrySettings(Section):
    """`[chemistry]`: the ions that the source makes."""

    reagent_ions: tuple[str, ...] = ()  # a CIMS's signals are normalised to their sum
    adducts: tuple[str, ...] = ()  # how a molecule M appears, such as "[M+H]+", "[M+I]-" or "[M-H]-"
    source_ions: tuple[str, ...] = ()  # the source's own, which are no compounds of the sample


class PeakSettings(Section):
    """`[peaks]`: the width and shape, where they are not to be learned."""

    resolving_power: (
        ResolvingPower | Annotated[tuple[tuple[Positive, ResolvingPower], ...], Field(min_length=1)] | None
    ) = None
    shape: str | None = None
    refresh: Positive = 600.0  # seconds
    discover: bool = True
    guests: bool = True
    surface_ions: tuple[str, ...] = ()


class UncertaintySettings(Section):
    """`[uncertainty]`: errors to assume in place of the learned ones."""

    position_ppm: NotNegative | None = None
    width_percent: NotNegative | None = None
    noise_factor: Positive | None = None


class CheckSettings(Section):
    """`[checks]`: what the self-checks may take for granted."""

    natural_isotopes: bool = True


class Condition(Section):
    """Limits on one trace or on one ion's rate."""

    trace: str | None = None
    ion: str | None = None
    above: float = -math.inf
    below: float = math.inf

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.trace is None) == (self.ion is None) or not self.above < self.below:
            raise ValueError("give a trace or an ion, and limits with `above` under `below`")
        return self


class Category(Section):
    """A name for the spectra that meet all its conditions."""

    name: Annotated[str, Field(min_length=1, max_length=100, pattern=r"^[^\x00]*$")]
    when: tuple[Condition, ...] = ()
    state: Literal["sample", "background", "transition", "calibration"] | None = None


class SpeciesSettings(Section):
    """`[species]`: the intervals, and what is reported for each."""

    interval: Annotated[float, Field(ge=0.001, le=86400)] = 60.0  # seconds
    quantifier: Literal["ions", "aerosol", "ams", "ptr", "cims", "particles"] = "ions"
    background_lifetime: Positive = 7200.0  # seconds
    categories: tuple[Category, ...] = ()


class StateSettings(Section):
    """`[state]`: how sample is told from background."""

    trace: str | None = None
    sample_value: Finite = 1.0
    background_value: Finite = 0.0
    pattern: tuple[tuple[Literal["sample", "background", "transition"], Positive], ...] = ()
    pattern_unit: Literal["seconds", "spectra"] = "seconds"
    pattern_offset: Finite = 0.0
    transition: NotNegative = 0.0  # seconds
    follow_signal: bool = True

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.trace and self.pattern:
            raise ValueError("give a trace or a pattern, not both")
        if self.sample_value == self.background_value:
            raise ValueError("sample_value and background_value must differ")
        return self


DEFAULT_RIE = {"Org": 1.4, "NO3": 1.1, "SO4": 1.2, "NH4": 4.0, "Chl": 1.3, "K": 2.9}
# The species that a few fitted ions stand for. HSO2+ and CHS+ are left out of MSA: sulphate makes the first, and
# CHO2+ hides the second.
MARKER_IONS = {
    "K": ("K+",),
    "SeaSalt": ("Na+", "NaCl+"),
    "MSA": ("CH2SO2+", "CH3SO2+", "CH4SO3+"),
    "Cu": ("Cu+",),
    "Zn": ("[66Zn]+",),
    "As": ("As+",),
    "Se": ("[78Se]+",),
    "Sn": ("Sn+",),
    "Sb": ("Sb+",),
}
RIE_SPECIES = (*DEFAULT_RIE, *(species for species in MARKER_IONS if species not in DEFAULT_RIE))


def _known_species(given: dict[str, float]) -> dict[str, float]:
    spelling = {name.lower(): name for name in RIE_SPECIES}
    for name in given:
        if name.lower() not in spelling:
            raise ValueError(f"there is no species {name!r}; choose among {', '.join(RIE_SPECIES)}")
    return {spelling[name.lower()]: value for name, value in given.items()}


def _rising(limits: tuple[float, float]) -> tuple[float, float]:
    if not limits[0] < limits[1]:
        raise ValueError("write [lowest, highest]")
    return limits


BySpecies = Annotated[dict[str, Positive], AfterValidator(_known_species)]
Limits = Annotated[tuple[float, float], AfterValidator(_rising)]


NITRATE_MOLECULES_PER_PICOGRAM = 6.02214076e23 / 62.0 * 1e-12
# No instrument counts a hundredth of the molecules, nor under one ion for a picogram, so the size tells the unit.
_LARGEST_IONS_PER_MOLECULE = 0.01


def ions_per_picogram(ionisation_efficiency: float) -> float:
    """From an efficiency in ions per picogram or per molecule."""
    if ionisation_efficiency < _LARGEST_IONS_PER_MOLECULE:
        return ionisation_efficiency * NITRATE_MOLECULES_PER_PICOGRAM
    return ionisation_efficiency


def _in_utc(moment: datetime) -> datetime:
    if not 1990 < moment.year < 2200:
        raise ValueError("write a time such as 2026-03-01T00:00:00Z")
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


class Period(Section):
    """A calibration that holds from `start` on. A time without a zone is UTC."""

    start: Annotated[datetime, AfterValidator(_in_utc)]


_Period = TypeVar("_Period", bound=Period)


def _each_start_once(periods: tuple[_Period, ...]) -> tuple[_Period, ...]:
    if len({period.start for period in periods}) < len(periods):
        raise ValueError("two periods have the same start; merge them")
    return periods


CollectionEfficiency = Annotated[float, Field(gt=0, le=1)] | Literal["composition"]
Coefficient = Annotated[float, Field(ge=1e6, le=1e14)]


class AerosolPeriod(Period):
    ionisation_efficiency: Positive | None = None
    flow: Positive | None = None
    collection_efficiency: CollectionEfficiency | None = None
    airbeam_reference: Positive | None = None
    reference_pressure: Positive | None = None
    rie: BySpecies = Field(default_factory=dict)


class PtrPeriod(Period):
    sensitivities: dict[str, Positive] = Field(default_factory=dict)


class CimsPeriod(Period):
    sensitivities: dict[str, Positive] = Field(default_factory=dict)
    coefficient: Coefficient | None = None


class AirRatios(Section):
    """As `calibrate air` prints them: m/z 15 and 16 over 14, and the others over 28, corrected for the duty cycle."""

    mz15: Annotated[float, Field(ge=0, lt=0.1)]
    mz16: Annotated[float, Field(ge=0, lt=10)]
    mz29: Annotated[float, Field(gt=0, lt=0.5)]
    mz40: Annotated[float, Field(ge=0, lt=1)]
    mz44: Annotated[float, Field(ge=0, lt=0.1)]
    co2: Annotated[float, Field(ge=100, le=10_000)] | None = None  # ppm, while they were measured

    @property
    def by_mz(self) -> dict[int, float]:
        return {15: self.mz15, 16: self.mz16, 29: self.mz29, 40: self.mz40, 44: self.mz44}


class AerosolSettings(Section):
    """`[aerosol]`: from ions/s to mass concentrations."""

    ionisation_efficiency: Positive | None = None  # ions per picogram, or per molecule
    flow: Positive = 1.4  # cm3/s
    collection_efficiency: CollectionEfficiency = 0.5
    airbeam_reference: Positive | None = None  # ions/s
    reference_pressure: Positive = 1013.25  # hPa
    rie: BySpecies = Field(default_factory=dict)
    pieber: Annotated[float, Field(ge=0, le=1)] = 0.0
    route: Literal["auto", "table", "fitted"] = "auto"
    fragmentation_table: str | None = None
    flow_trace: str | None = None
    pressure_trace: str | None = None
    humidity_trace: str | None = None
    air_ratios: AirRatios | None = None
    co2_trace: str | None = None
    vaporiser: Literal["standard", "capture"] = "standard"
    ammonium_nitrate_ratio: Annotated[float, Field(gt=0, le=5)] | None = None  # NO2+ over NO+
    organic_nitrate_ratio: Positive | None = None
    periods: Annotated[tuple[AerosolPeriod, ...], AfterValidator(_each_start_once)] = ()
    interpolate: bool = False

    @model_validator(mode="after")
    def _units_hold_in_every_period(self) -> Self:
        for marker in {name for period in self.periods for name in period.rie} - {*DEFAULT_RIE, *self.rie}:
            raise ValueError(f"a period gives the RIE of {marker}, which sets its unit; give one in aerosol.rie too")
        return self

    @model_validator(mode="before")
    @classmethod
    def _capture_collects_all(cls, given: object) -> object:
        if isinstance(given, dict) and given.get("vaporiser") == "capture":
            return {"collection_efficiency": 1.0} | given
        return given

    @model_validator(mode="after")
    def _air_has_one_source(self) -> Self:
        if self.fragmentation_table and (self.air_ratios or self.co2_trace):
            raise ValueError("air_ratios and co2_trace adjust our fragmentation table; with your own, leave them out")
        return self

    @model_validator(mode="after")
    def _suits_the_vaporiser(self) -> Self:
        if self.vaporiser == "standard":
            return self
        if "composition" in (self.collection_efficiency, *(period.collection_efficiency for period in self.periods)):
            raise ValueError('collection_efficiency = "composition" is for the standard vaporiser; leave it out')
        if self.ammonium_nitrate_ratio and not self.organic_nitrate_ratio:
            raise ValueError("the usual organic_nitrate_ratio is for the standard vaporiser; give your own")
        return self

    @model_validator(mode="after")
    def _organic_nitrate_is_lower(self) -> Self:
        if self.organic_nitrate_ratio and not self.organic_nitrate_ratio < (self.ammonium_nitrate_ratio or 0.0):
            raise ValueError("organic_nitrate_ratio needs an ammonium_nitrate_ratio that is higher")
        return self


class QualitySettings(Section):
    """`[quality]`: the limits of a healthy aerosol instrument."""

    airbeam: Limits | None = None  # ions/s
    flow: Limits | None = None  # cm3/s
    vaporiser_trace: str | None = None
    vaporiser: Limits = (500.0, 700.0)  # °C
    inlet_pressure_trace: str | None = None
    inlet_pressure: Limits | None = None
    inlet_pressure_step: Positive = 0.2
    humidity: Positive = 60.0  # %
    concentration_step: Positive = 100.0  # µg/m3
    detection_limits: BySpecies = Field(default_factory=dict)  # µg/m3


class SizeCurve(Section):
    """Hings's eq. 3.56 at one ambient pressure."""

    pressure: Positive = 1013.25  # hPa
    v_large: Finite  # m/s
    v_gas: Positive  # m/s
    d_star: Positive  # nm
    b: Annotated[float, Field(ge=0.1, le=2)] = 0.5

    @model_validator(mode="after")
    def _small_is_faster(self) -> Self:
        if self.v_gas <= self.v_large:
            raise ValueError("v_gas must exceed v_large")
        return self


class SizeSettings(Section):
    """`[size]`: from particle flight time to diameter."""

    flight_length: Positive = 0.395  # m
    curves: tuple[SizeCurve, ...] = ()
    smallest: Annotated[float, Field(ge=10, le=200)] = 30.0  # nm
    largest: Annotated[float, Field(ge=300, le=4000)] = 2000.0  # nm


def _unquoted(value: object) -> object:
    """A number in quotes is a number, as for every other key, and no trace's name."""
    if isinstance(value, str) and re.fullmatch(r"\s*-?[0-9]+\.?[0-9]*\s*", value):
        return float(value)
    return value


class PtrSettings(Section):
    """A drift value is a number or the name of a trace. If it is not given, a trace with a usual name serves."""

    drift_length: Annotated[float, Field(ge=1, le=100)] | None = None  # cm
    rate_constant: Annotated[float, Field(gt=0, lt=1e-7)] = 2e-9  # cm3/s
    drift_voltage: Annotated[Positive | str | None, BeforeValidator(_unquoted)] = None  # V
    extra_voltage: Annotated[Finite | str | None, BeforeValidator(_unquoted)] = None  # V
    drift_pressure: Annotated[Positive | str | None, BeforeValidator(_unquoted)] = None  # hPa
    drift_temperature: Annotated[Finite | str | None, BeforeValidator(_unquoted)] = None  # °C
    mobility: Positive = 2.8  # cm2/(V s)
    transmission: (
        Annotated[tuple[tuple[Positive, Positive], ...], Field(min_length=1)] | Literal["duty-cycle"] | None
    ) = None
    interpolation: Interpolation | None = None
    reagent: Literal["H3O+", "NO+", "O2+"] = "H3O+"
    isotope_factor: Annotated[float, Field(ge=1, le=1e5)] | None = None  # primary ions for each of their rare isotope
    sensitivities: dict[str, Positive] = Field(default_factory=dict)  # by ion: ions/s per ppb and 1e6 primary ions/s
    clusters: bool | None = None  # None: as the instrument's table of primary ions says, or else true
    periods: Annotated[tuple[PtrPeriod, ...], AfterValidator(_each_start_once)] = ()
    interpolate: bool = False


class CimsSettings(Section):
    """`[cims]`: from normalised signals to concentrations."""

    sensitivities: dict[str, Positive] = Field(default_factory=dict)  # by ion: ions/s per ppt and 1e6 reagent ions/s
    coefficient: Coefficient | None = None  # molecules/cm3
    sums: dict[str, Annotated[tuple[str, ...], Field(min_length=1)]] = Field(default_factory=dict)  # ions, by name
    most_products: Annotated[float, Field(gt=0, lt=1)] = 0.2  # share of all ions
    periods: Annotated[tuple[CimsPeriod, ...], AfterValidator(_each_start_once)] = ()
    interpolate: bool = False

    @model_validator(mode="after")
    def _units_hold_in_every_period(self) -> Self:
        for period in self.periods:
            for label in period.sensitivities.keys() - self.sensitivities.keys():
                raise ValueError(f"a period's sensitivity sets the unit of {label}; give one in cims.sensitivities too")
            if period.coefficient and not self.coefficient:
                raise ValueError("a period's coefficient sets the species' unit; give cims.coefficient too")
        return self


class ParticleSettings(Section):
    """`[particles]`: the calibration and classing of single particles."""

    pool: Literal["ambient", "sea-spray", "extended"] = "extended"
    threshold: Positive | None = None  # in the samples' own unit; from the noise if not given
    fewest_references: Annotated[int, Field(ge=3)] = 5
    tolerance: Annotated[float, Field(ge=0.02, le=0.45)] | None = None  # Th; 0.5 to 0.7 if not given
    vigilance: Annotated[float, Field(gt=0, lt=1)] = 0.7
    learning_rate: Annotated[float, Field(gt=0, lt=1)] = 0.05
    classes: Annotated[int, Field(ge=1, le=500)] = 50


class AnalysisSettings(Section):
    """Every section that can change a result."""

    digitizer: DigitizerSettings = DigitizerSettings()
    ions: IonSettings = IonSettings()
    calibration: CalibrationSettings
    chemistry: ChemistrySettings = ChemistrySettings()
    peaks: PeakSettings = PeakSettings()
    uncertainty: UncertaintySettings = UncertaintySettings()
    checks: CheckSettings = CheckSettings()
    species: SpeciesSettings = SpeciesSettings()
    state: StateSettings = StateSettings()
    aerosol: AerosolSettings = AerosolSettings()
    quality: QualitySettings = QualitySettings()
    size: SizeSettings = SizeSettings()
    ptr: PtrSettings = PtrSettings()
    cims: CimsSettings = CimsSettings()
    particles: ParticleSettings = ParticleSettings()
