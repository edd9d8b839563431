"""What an analysis gives, by the labels of the ions and the names of the species."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from tofstream.analysis.vocabulary.records import IntervalResult, IonFlag, Layout, SpectrumResult, flag_names


@dataclass(frozen=True)
class Row:
    """One spectrum's fit. A withheld value is NaN, and flags are given by name."""

    time: float  # its start, in Unix seconds
    duration: float
    state: str
    flags: tuple[str, ...]
    calibration: tuple[float, float, float]  # p1, p2, p3 in bin = p1 * m**p3 + p2
    ion_rate: dict[str, float] = field(repr=False)  # ions/s
    ion_rate_sigma: dict[str, float] = field(repr=False)
    ion_flags: dict[str, tuple[str, ...]] = field(repr=False)


@dataclass(frozen=True)
class Interval:
    """One interval's species. A withheld value is NaN, and flags are given by name."""

    time: float  # its start, in Unix seconds
    duration: float
    flags: tuple[str, ...]
    note: str
    value: dict[str, float] = field(repr=False)
    sigma: dict[str, float] = field(repr=False)
    detection_limit: dict[str, float] = field(repr=False)
    unit: dict[str, str] = field(repr=False)
    value_flags: dict[str, tuple[str, ...]] = field(repr=False)


_ION_FLAG_NAMES = [tuple(flag_names(IonFlag(mask))) for mask in range(256)]


def _by_name(names: Sequence[str], values: NDArray[Any]) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))


def _flags_by_name(names: Sequence[str], masks: NDArray[Any]) -> dict[str, tuple[str, ...]]:
    return {name: _ION_FLAG_NAMES[mask] for name, mask in zip(names, masks.tolist(), strict=True)}


def row_of(result: SpectrumResult, layout: Layout) -> Row:
    return Row(
        time=result.time,
        duration=result.duration,
        state=result.state.name.lower(),
        flags=tuple(flag_names(result.flags)),
        calibration=result.calibration,
        ion_rate=_by_name(layout.ions, result.ions.rate),
        ion_rate_sigma=_by_name(layout.ions, result.ions.sigma),
        ion_flags=_flags_by_name(layout.ions, result.ions.flags),
    )


def interval_of(result: IntervalResult, layout: Layout) -> Interval:
    return Interval(
        time=result.time,
        duration=result.duration,
        flags=tuple(flag_names(result.flags)),
        note=result.note,
        value=_by_name(layout.species, result.value),
        sigma=_by_name(layout.species, result.sigma),
        detection_limit=_by_name(layout.species, result.detection_limit),
        unit=dict(zip(layout.species, layout.species_units, strict=True)),
        value_flags=_flags_by_name(layout.species, result.value_flags),
    )
