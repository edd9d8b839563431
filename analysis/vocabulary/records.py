"""What goes into the analysis and what comes out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum, IntFlag
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Bytes = NDArray[np.uint8]
Transmission = tuple[tuple[float, float], ...]  # pairs of m/z and relative transmission
Interpolation = Literal["linear", "pchip"]  # how the points of a Transmission are joined
PrimaryIonTable = tuple[tuple[float, float], ...]  # pairs of m/z and the primary ions that one such ion stands for


class State(IntEnum):
    """What the inlet was doing during a spectrum."""

    SAMPLE = 0
    BACKGROUND = 1
    TRANSITION = 2
    CALIBRATION = 3
    PTOF = 4


class Flag(IntFlag):
    """Why a row or an interval is in doubt. docs/interfaces.md explains each."""

    NO_CALIBRATION = 1 << 0
    CALIBRATION_HELD = 1 << 1
    CALIBRATION_POOR = 1 << 2
    MODEL_SETTLING = 1 << 3
    RETUNED = 1 << 4
    SATURATED = 1 << 5
    UNITS_UNKNOWN = 1 << 6
    BAD_SAMPLES = 1 << 7
    PARTIAL_INTERVAL = 1 << 8
    NO_SAMPLE = 1 << 9
    NO_BACKGROUND = 1 << 10
    UNCALIBRATED = 1 << 11
    MISSING_IONS = 1 << 12
    AIRBEAM_ABNORMAL = 1 << 13
    MISSING_INPUT = 1 << 14
    SIZE_UNCALIBRATED = 1 << 15
    OUT_OF_ORDER = 1 << 16
    VALVE_DOUBTFUL = 1 << 17
    POLARITY_DOUBTFUL = 1 << 18


GOOD = Flag(0)


class IonFlag(IntFlag):
    """Why one ion's rate is in doubt."""

    NOT_MEASURED = 1 << 0
    UNRESOLVED = 1 << 1
    POOR_FIT = 1 << 2
    UNEXPLAINED_SIGNAL = 1 << 3
    SATURATED = 1 << 4
    OWN_SHAPE = 1 << 5
    BESIDE_DOMINANT = 1 << 6
    DEAD_BINS = 1 << 7


class CalibrantState(IntEnum):
    """Whether a calibrant is used, or else why not."""

    USED = 0
    WEAK = 1
    SATURATED = 2
    BROADENED = 3
    SHIFTED = 4
    OUT_OF_RANGE = 5


def flag_names(flags: IntFlag) -> list[str]:
    """The names of the bits that are set, in lower case."""
    return [str(member.name).lower() for member in flags]


@dataclass(frozen=True)
class CalibrationHint:
    """A stored calibration in one of Tofwerk's modes. It may be wrong."""

    mode: int
    parameters: tuple[float, ...]


@dataclass(frozen=True)
class ParticleTiming:
    """A PToF spectrum has one row of samples for each step of the particles' flight time."""

    first: float  # seconds from the middle of the chopper's opening to the middle of the first step
    step: float  # seconds


class Position(NamedTuple):
    """What tells one spectrum from all others."""

    run: str
    seq: int
    time: float

    @classmethod
    def of(cls, record: "Spectrum | SpectrumResult") -> "Position":
        """The position of a spectrum, or of its result."""
        return cls(record.run, record.seq, record.time)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One spectrum as a source gives it. The samples are one for each bin, except where said below."""

    run: str
    seq: int
    time: float  # start, in Unix seconds
    duration: float  # seconds
    samples: NDArray[Any]
    scale: float | None = 1.0  # ions per unit of sample; None where the source does not know
    state: State = State.SAMPLE
    hint: CalibrationHint | None = None
    bin_width: float | None = None  # seconds
    extractions: int | None = None
    polarity: str | None = None
    aux: Mapping[str, float] = field(default_factory=dict)
    recorded: tuple[tuple[int, int], ...] | None = None  # start and stop of the bins that hold data, if not all do
    saturated: bool = False  # the digitizer's own warning
    particle_timing: ParticleTiming | None = None  # if set, the samples are (step, bin)
    # If set, the samples are one particle's (polarity, bin), positive first.
    negative_hint: CalibrationHint | None = None
    transmission: Transmission | None = None
    summed: int = 0  # for a sum that we made, how many spectra it holds; its state is then final
    interpolation: Interpolation | None = None  # the vendor's, for `transmission`
    primary_ions: PrimaryIonTable | None = None


def ions_per_millivolt(bin_width: float | None, single_ion_signal: float | None) -> float | None:
    """A spectrum's scale, from seconds and mV ns."""
    if bin_width and single_ion_signal and single_ion_signal > 0:
        return bin_width * 1e9 / single_ion_signal
    return None


@dataclass(frozen=True, eq=False)
class IonRates:
    """One value for each listed ion, NaN where it is withheld."""

    rate: Singles  # ions/s
    sigma: Singles
    flags: Bytes
    shift_sensitivity: Singles  # relative change of the rate if the peaks lay 20 ppm higher
    fitted_fraction: Singles  # fitted over integrated signal, in the ion's group

    @classmethod
    def withheld(cls, count: int) -> "IonRates":
        """For `count` ions, none of them measured."""
        missing = np.full(count, np.nan, np.float32)
        return cls(missing, missing, np.full(count, IonFlag.NOT_MEASURED, np.uint8), missing, missing)


@dataclass(frozen=True, eq=False)
class MixingRatios:
    """Those of one PTR spectrum. The arrays have a value for each listed ion, NaN for one that is no species."""

    ppb: Singles  # not clipped at zero
    sigma: Singles
    ion_flags: Bytes
    flags: Flag  # what the ppb lack, beyond the spectrum's own flags
    normalising_rate: float  # primary ions/s, with the cluster if it counts, before the transmission correction

    @classmethod
    def withheld(cls, count: int) -> "MixingRatios":
        """For `count` ions, none of them measured."""
        missing = np.full(count, np.nan, np.float32)
        return cls(missing, missing, np.full(count, IonFlag.NOT_MEASURED, np.uint8), GOOD, math.nan)


@dataclass(frozen=True, eq=False)
class GuestRates:
    """The peaks that are fitted although the list lacks them, in order of m/z."""

    number: NDArray[np.int64]  # from 1; it names a guest for as long as that stays. 0 for one of a single interval
    mz: Floats
    mz_sigma_ppm: Floats
    rate: Singles  # ions/s
    sigma: Singles


NO_GUESTS = GuestRates(np.empty(0, np.int64), np.empty(0), np.empty(0), *np.empty((2, 0), np.float32))


@dataclass(frozen=True)
class Check:
    """A self-check: an assumption that the data can test."""

    name: str  # also that of its alert
    meaning: str  # what its value is
    units: str
    advice: str  # one line, for when it fails


@dataclass(frozen=True)
class Verdict:
    """What a self-check found. The value is NaN where the data cannot tell."""

    value: float = math.nan
    sigma: float = math.nan
    failed: bool = False
    action: str = ""  # what was done about it, in words


@dataclass(frozen=True, eq=False)
class AxisResiduals:
    """How far true m/z lie from the calibration's law, as found minus true m/z."""

    curve_ppm: Floats  # on AXIS_MZ; NaN outside the spectrum
    sigma_ppm: Floats  # of one peak's position about the curve
    point_mz: Floats  # the peaks that the curve rests on
    point_ppm: Floats
    point_sigma_ppm: Floats


AXIS_MZ: Floats = np.linspace(1.0, 64.0, 253) ** 2
NO_AXIS_RESIDUALS = AxisResiduals(*np.full((2, AXIS_MZ.size), np.nan), *np.empty((3, 0)))


@dataclass(frozen=True, eq=False)
class SpectrumResult:
    """What one spectrum gives. The Layout names its calibrants, ions and unit masses."""

    run: str
    seq: int
    time: float
    duration: float
    state: State
    flags: Flag
    calibration: tuple[float, float, float]  # p1, p2, p3 in bin = p1 * m**p3 + p2
    calibration_sigma_ppm: float
    calibrant_residual_ppm: Singles
    model_version: int  # 0 before the first
    ions: IonRates
    unit_mass_rate: Singles  # ions/s at m/z 1, 2, ...
    aux: Mapping[str, float]
    category: str = ""
    guests: GuestRates = NO_GUESTS
    mixing_ratios: MixingRatios | None = None  # in every row, if the Layout has them
    dead_bins: int = 0  # how many were masked

    def interval_number(self, interval_seconds: float) -> int:
        """A spectrum belongs to the interval that holds its middle."""
        return math.floor((self.time + self.duration / 2) / interval_seconds)


@dataclass(frozen=True, eq=False)
class IntervalResult:
    """What one interval gives: species in the Layout's units, and listed ions in its `rate_unit`."""

    run: str
    seq: int  # of the last spectrum in it
    time: float
    duration: float
    flags: Flag
    value: Floats  # for each species
    sigma: Floats
    systematic_sigma: Floats  # the part of sigma that averaging does not shrink
    detection_limit: Floats
    value_flags: Bytes  # the IonFlag bits of the ions behind each species
    sample_seconds: float
    background_seconds: float
    ion_rate: Floats  # mean over the sample spectra, not clipped at zero
    ion_rate_sigma: Floats
    ion_rate_systematic_sigma: Floats
    ion_background: Floats
    ion_background_sigma: Floats
    extras: Mapping[str, NDArray[Any]]  # by the names in Layout.extras
    category: str = ""
    note: str = ""  # what is missing, in words
    first_time: float = 0.0  # of the first spectrum in it
    replaces_part: bool = False  # it holds the part of it that was written when the daemon stopped
    guests: GuestRates = NO_GUESTS  # in the sample, not clipped at zero
    verdicts: tuple[Verdict, ...] = ()  # for each of Layout.checks


@dataclass(frozen=True, eq=False)
class FitPicture:
    """One group's fit to the rolling sum, in ions/s per Th."""

    misfit: float
    mz: Floats
    data: Floats
    baseline: Floats
    model: Floats
    components: Mapping[int, Floats]  # by the ion's place in the list
    guests: Mapping[float, Floats] = field(default_factory=dict)  # by m/z


@dataclass(frozen=True, eq=False)
class ModelReport:
    """One version of everything that is learned slowly."""

    version: int
    time: float
    settled: bool
    free_exponent: bool
    position_scatter_ppm: float
    shape_error: float
    noise_factor: float
    shape: Floats  # on SHAPE_OFFSETS_FWHM
    resolving_power: Floats  # on RESOLVING_POWER_MZ
    calibrant_state: tuple[CalibrantState, ...]
    calibrant_residual_ppm: Floats
    calibrant_resolving_power: Floats
    ion_separation: Floats  # X: distance to the nearest neighbour in half-widths
    ion_group: NDArray[np.int64]  # -1 outside the spectrum
    ions: IonRates  # of the rolling sum
    worst_fits: tuple[FitPicture, ...]
    guests: GuestRates = NO_GUESTS  # of the rolling sum
    axis: AxisResiduals = NO_AXIS_RESIDUALS


SHAPE_OFFSETS_FWHM: Floats = np.linspace(-12.0, 12.0, 1201)
WORST_FITS = 6
RESOLVING_POWER_MZ: Floats = np.geomspace(1.0, 4096.0, 49)


@dataclass(frozen=True, eq=False)
class NewPeak:
    """A peak that is on no list."""

    run: str
    seq: int
    time: float
    mz: float
    mz_sigma_ppm: float
    rate: float  # ions/s
    formulas: tuple[str, ...]  # the likeliest first


Result = SpectrumResult | IntervalResult | ModelReport | NewPeak


class Route(IntEnum):
    """How a species was obtained: by the fragmentation table, from fitted ions, or from other species."""

    TABLE = 0
    FITTED = 1
    DERIVED = 2


@dataclass(frozen=True, eq=False)
class Axis:
    """A further dimension of an Extra, with its labels or coordinates."""

    name: str
    values: tuple[str, ...] | Floats
    meaning: str
    units: str | None = None


@dataclass(frozen=True)
class Extra:
    """A further array that a quantifier gives for each interval."""

    name: str
    dtype: str
    meaning: str
    units: str | None = None
    dimensions: tuple[str, ...] = ("name",)  # "name" for the species, "unit_mass", or an Axis
    codes: type[IntEnum] | None = None


@dataclass(frozen=True, eq=False)
class Layout:
    """What the positions in the results' arrays stand for. It is fixed for the life of an analysis."""

    ions: tuple[str, ...]
    ion_mz: Floats
    ion_names: tuple[str, ...]
    rate_unit: str
    calibrants: tuple[str, ...]
    calibrant_mz: Floats
    species: tuple[str, ...]
    species_units: tuple[str, ...]
    unit_masses: int
    extras: tuple[Extra, ...]
    axes: tuple[Axis, ...]
    checks: tuple[Check, ...] = ()
    has_mixing_ratios: bool = False  # for each spectrum


def resolving_power_at(mz: Floats, curve: Floats) -> Floats:
    """At each m/z, from a curve on RESOLVING_POWER_MZ."""
    return np.interp(np.log(mz), np.log(RESOLVING_POWER_MZ), curve)
