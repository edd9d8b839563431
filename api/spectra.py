"""Spectra from an array, or from recorded files."""

import logging
import time as clock
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tofstream.analysis.vocabulary import records
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.campaign.inputs import survey_inputs
from tofstream.sources.files.reading import USUAL_READING
from tofstream.sources.files.recordings import read_all
from tofstream.sources.stream import wire

from .arguments import Config, PathLike, as_paths, station_of

log = logging.getLogger(__name__)

_STATES = ("sample", "background", "transition", "calibration")


class Spectrum:
    """One spectrum: a value for each bin. The samples are copied.

    `time` is its start in Unix seconds; without one it follows the spectrum before it. `duration` is in seconds, and
    `scale` in ions for each unit of sample. `calibration` is a hint: p1 and p2 in bin = p1 * sqrt(m/z) + p2. `aux`
    holds named readings, and `transmission` pairs of m/z and factor.
    """

    def __init__(
        self,
        samples: ArrayLike,
        time: float | None = None,
        duration: float = 1.0,
        *,
        state: Literal["sample", "background", "transition", "calibration"] = "sample",
        scale: float = 1.0,
        calibration: tuple[float, float] | None = None,
        polarity: Literal["+", "-"] | None = None,
        aux: Mapping[str, float] | None = None,
        transmission: Sequence[tuple[float, float]] | None = None,
    ) -> None:
        if state not in _STATES:
            raise UserError(f"there is no state {state!r}; choose among {', '.join(_STATES)}")
        try:
            values = np.array(samples)
            if values.ndim != 1 or values.dtype.kind not in "iuf":
                raise ValueError(f"the samples are {values.dtype} of shape {values.shape}, not one row of numbers")
            if calibration is not None and not (len(calibration) == 2 and np.isfinite(calibration).all()):
                raise ValueError("the calibration is not two numbers")
            record = records.Spectrum(
                run="",
                seq=0,
                time=0.0 if time is None else float(time),
                duration=float(duration),
                samples=values,
                scale=float(scale),
                state=records.State[state.upper()],
                hint=None if calibration is None else records.CalibrationHint(0, tuple(map(float, calibration))),
                polarity=polarity,
                aux={name: float(value) for name, value in (aux or {}).items()},
                transmission=None if transmission is None else tuple((float(x), float(y)) for x, y in transmission),
            )
            # What the wire format refuses, the analysis cannot use either.
            self._record = wire.decode(wire.encode(record))
        except (ValueError, TypeError, AttributeError) as error:
            raise UserError(f"this is no spectrum: {str(error).removeprefix('header ')}") from None
        self._has_time = time is not None

    @classmethod
    def _recorded(cls, record: records.Spectrum) -> "Spectrum":
        spectrum = cls.__new__(cls)
        spectrum._record = record
        spectrum._has_time = True
        return spectrum

    @property
    def samples(self) -> NDArray[Any]:
        """A particle's have a row for each polarity, and a PToF spectrum's one for each step."""
        return self._record.samples

    @property
    def time(self) -> float | None:
        return self._record.time if self._has_time else None

    @property
    def duration(self) -> float:
        return self._record.duration

    @property
    def state(self) -> str:
        return self._record.state.name.lower()

    @property
    def scale(self) -> float | None:
        """None if the file does not say."""
        return self._record.scale

    @property
    def aux(self) -> Mapping[str, float]:
        return self._record.aux

    def __repr__(self) -> str:
        return f"Spectrum({self.samples.shape[-1]} bins, time={self.time}, duration={self.duration}, {self.state})"


class Numbering:
    """Gives spectra one run, their places in it, and the times that they lack."""

    def __init__(self) -> None:
        self._run = f"python-{uuid.uuid4().hex[:12]}"
        self._seq = 0
        self._end: float | None = None

    def next(self, spectrum: Spectrum, keep_run: bool = False) -> records.Spectrum:
        """With `keep_run`, a recorded spectrum stays as its file has it."""
        if not isinstance(spectrum, Spectrum):
            raise UserError(f"{type(spectrum).__name__} is no spectrum; make one with tofstream.Spectrum(samples)")
        record = spectrum._record
        if not spectrum._has_time:
            record = replace(record, time=clock.time() - record.duration if self._end is None else self._end)
        if not (keep_run and record.run):
            record = replace(record, run=self._run, seq=self._seq)
            self._seq += 1
        self._end = record.time + record.duration
        return record


def read_spectra(paths: PathLike | Iterable[PathLike], *, config: Config | None = None) -> Iterator[Spectrum]:
    """The spectra of files or folders, in order of time, one at a time. `config` may choose a ToF, or PToF steps."""
    reading = USUAL_READING if config is None else station_of(None, config).settings.reading
    _, recordings, notes, problems = survey_inputs(as_paths(paths), reading)
    for note in notes:
        log.warning("%s", note)
    refuse(problems)

    def spectra() -> Iterator[Spectrum]:
        for recording in recordings:
            yield from map(Spectrum._recorded, read_all([recording], problems))
            refuse(problems)

    return spectra()


def refuse(problems: Sequence[str]) -> None:
    """Raises UserError with a line for each, if there are any."""
    if problems:
        raise UserError("\n".join(dict.fromkeys(problems)))
