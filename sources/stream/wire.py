"""Wire format version 1: three frames, `spectrum`, a JSON header and the samples. See docs/interfaces.md."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal

import numpy as np
import orjson
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from tofstream.analysis.vocabulary.records import CalibrationHint, Interpolation, ParticleTiming, Spectrum, State

TOPIC = b"spectrum"
MOST_BINS = 20_000_000
MOST_HEADER_BYTES = 1 << 20
_DTYPES = ("<u2", "<u4", "<f4", "<f8")
YEAR_2200 = 7_258_118_400

Frame = bytes | memoryview


class MalformedMessage(ValueError):
    """Its text says what is wrong with the message."""


_Positive = Annotated[float, Field(gt=1e-12, lt=1e12)]
_Table = Annotated[tuple[tuple[_Positive, _Positive], ...], Field(min_length=1, max_length=1000)]


class _Hint(BaseModel):
    mode: int
    p: Annotated[tuple[float, ...], Field(max_length=16)]


class _ParticleTiming(BaseModel):
    steps: Annotated[int, Field(ge=8, le=10_000)]
    first: Annotated[float, Field(ge=-1, le=1)]
    step: Annotated[float, Field(ge=1e-7, le=1)]


def fits_ptof(steps: int, step_seconds: float, bins: int) -> bool:
    """Whether a message can hold such a PToF spectrum."""
    try:
        _ParticleTiming(steps=steps, first=0.0, step=step_seconds)
    except ValidationError:
        return False
    return steps * bins <= MOST_BINS


class _Header(BaseModel):
    model_config = ConfigDict(strict=True)

    v: Literal[1]
    run: Annotated[str, Field(max_length=1000, pattern=r"^[^\x00]*$")]
    seq: Annotated[int, Field(ge=0, lt=1 << 63)]
    time: Annotated[float, Field(ge=0, le=YEAR_2200)]
    duration: Annotated[float, Field(ge=1e-6, le=86400)]
    dtype: Literal["<u2", "<u4", "<f4", "<f8"]
    scale: Annotated[float, Field(ge=1e-12, le=1e12)] | None = None
    state: Literal["sample", "background", "transition", "calibration"] | None = None
    calibration: _Hint | None = None
    bin_width: Annotated[float, Field(ge=1e-13, le=1e-3)] | None = None
    extractions: Annotated[float, Field(ge=1, le=1e15)] | None = None
    polarity: Literal["+", "-"] | None = None
    aux: dict[Annotated[str, Field(max_length=300, pattern=r"^[^\x00]*$")], float | bool | None] | None = None
    ptof: _ParticleTiming | None = None
    negative_calibration: _Hint | None = None
    transmission: _Table | None = None
    transmission_interpolation: Interpolation | None = None
    primary_ion_table: _Table | None = None
    scale_unknown: bool = False
    saturated: bool = False
    summed: Annotated[int, Field(ge=0, lt=1 << 63)] = 0
    recorded: Annotated[tuple[tuple[int, int], ...], Field(min_length=1, max_length=10_000)] | None = None

    @field_validator("calibration", mode="wrap")
    @classmethod
    def _drop_unusable_hint(cls, value: Any, validate: Any) -> Any:
        # The spectrum is good without it.
        try:
            return validate(value)
        except ValidationError:
            return None


def _hint_header(hint: CalibrationHint | None) -> dict[str, Any] | None:
    return {"mode": hint.mode, "p": hint.parameters} if hint else None


def _hint_of(header: _Hint | None) -> CalibrationHint | None:
    return CalibrationHint(header.mode, header.p) if header else None


def encode(spectrum: Spectrum) -> list[Frame]:
    """The three frames. The samples are not copied if they are contiguous and of a type that the wire has."""
    samples = spectrum.samples
    dtype = samples.dtype.newbyteorder("<").str
    samples = np.ascontiguousarray(samples, dtype if dtype in _DTYPES else "<f8")
    header = {
        "v": 1,
        "run": spectrum.run,
        "seq": spectrum.seq,
        "time": spectrum.time,
        "duration": spectrum.duration,
        "dtype": samples.dtype.str,
        "scale": spectrum.scale,
        "state": "sample" if spectrum.state == State.PTOF else spectrum.state.name.lower(),
        "calibration": _hint_header(spectrum.hint),
        "bin_width": spectrum.bin_width,
        "extractions": spectrum.extractions,
        "polarity": spectrum.polarity,
        "aux": dict(spectrum.aux) or None,
        "ptof": spectrum.particle_timing and {"steps": len(samples), **vars(spectrum.particle_timing)},
        "negative_calibration": _hint_header(spectrum.negative_hint),
        "transmission": spectrum.transmission,
        "transmission_interpolation": spectrum.interpolation,
        "primary_ion_table": spectrum.primary_ions,
        "scale_unknown": True if spectrum.scale is None else None,
        "saturated": spectrum.saturated or None,
        "recorded": spectrum.recorded,
        "summed": spectrum.summed or None,
    }
    given = {key: value for key, value in header.items() if value is not None}
    return [TOPIC, orjson.dumps(given, option=orjson.OPT_SERIALIZE_NUMPY), samples.data.cast("B")]


def decode(frames: Sequence[Frame]) -> Spectrum:
    """The samples are not copied. Raises MalformedMessage, and nothing else, for any frames that are no spectrum."""
    if len(frames) != 3 or frames[0] != TOPIC:
        raise MalformedMessage(f"expected three frames, the first being {TOPIC.decode()!r}")
    if len(frames[1]) > MOST_HEADER_BYTES:
        raise MalformedMessage(f"the header is longer than {MOST_HEADER_BYTES} bytes")
    try:
        header = _Header.model_validate_json(bytes(frames[1]))
    except ValidationError as error:
        problem = error.errors()[0]
        raise MalformedMessage(f"header {str(problem['loc'][:1])[1:-2]}: {problem['msg']}") from None
    bins, left_over = divmod(len(frames[2]), np.dtype(header.dtype).itemsize)
    if left_over or not 0 < bins <= MOST_BINS:
        raise MalformedMessage(f"{len(frames[2])} bytes are not 1 to {MOST_BINS} samples of {header.dtype}")
    samples = np.frombuffer(frames[2], header.dtype)
    timing = header.ptof
    if timing is not None and header.negative_calibration is not None:
        raise MalformedMessage("header 'ptof': a single particle has no steps")
    if timing is not None or header.negative_calibration is not None:
        rows = timing.steps if timing else 2  # a particle has two polarities
        bins, left_over = divmod(bins, rows)
        if left_over:
            raise MalformedMessage(f"the samples are not {rows} rows of equal length")
        samples = samples.reshape(rows, bins)
    ends = [end for stretch in header.recorded or () for end in stretch]
    if any(earlier >= later for earlier, later in pairwise([-1, *ends, bins + 1])):
        raise MalformedMessage("header 'recorded': the stretches must rise, and lie within the samples")
    return Spectrum(
        run=header.run,
        seq=header.seq,
        time=header.time,
        duration=header.duration,
        samples=samples,
        scale=None if header.scale_unknown else header.scale or 1.0,
        state=State[(header.state or "sample").upper()],
        hint=_hint_of(header.calibration),
        bin_width=header.bin_width,
        extractions=round(header.extractions) if header.extractions else None,
        polarity=header.polarity,
        aux={name: np.nan if value is None else float(value) for name, value in (header.aux or {}).items()},
        recorded=header.recorded,
        saturated=header.saturated,
        summed=header.summed,
        negative_hint=_hint_of(header.negative_calibration),
        transmission=header.transmission,
        interpolation=header.transmission_interpolation,
        primary_ions=header.primary_ion_table,
        particle_timing=ParticleTiming(timing.first, timing.step) if timing else None,
    )
