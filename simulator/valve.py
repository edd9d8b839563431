"""An aerosol instrument whose valve or chopper does not do what the station believes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from tofstream.analysis.vocabulary.records import State

from .aerosol import AerosolInlet
from .instrument import Instrument, Moment

_Instrument = TypeVar("_Instrument", bound=Instrument)
_STEPS_IN_A_SPECTRUM = 40


def regular(sample_seconds: float = 20.0, background_seconds: float = 20.0) -> Callable[[float], bool]:
    """Whether the valve is told to be open, at each second."""
    return lambda seconds: seconds % (sample_seconds + background_seconds) < sample_seconds


def irregular(shortest_seconds: float, longest_seconds: float, seed: int = 0) -> Callable[[float], bool]:
    """The same, for blocks of random length in whole seconds."""
    ends = np.cumsum(np.random.default_rng(seed).uniform(shortest_seconds, longest_seconds, 100_000).round())
    return lambda seconds: bool(np.searchsorted(ends, seconds, side="right") % 2 == 0)


@dataclass(frozen=True)
class Valve:
    """The functions take the seconds since the run began. The trace `valve` always shows the command."""

    command: Callable[[float], bool] = regular()  # noqa: RUF009
    delay_seconds: Callable[[float], float] = lambda seconds: 0.0
    slip: float = 0.0  # the share by which its cycle is longer than the command's
    switching_seconds: float = 0.0
    is_swapped: Callable[[float], bool] = lambda seconds: False
    stuck_at: Callable[[float], float | None] = lambda seconds: None  # an openness, from 0 to 1
    marks_headers: bool = False  # with the command; else they all say sample

    def openness(self, start: float, seconds: float) -> float:
        """The mean over one spectrum."""
        middle = start + seconds / 2
        stuck = self.stuck_at(middle)
        if stuck is not None:
            return stuck
        steps = (np.arange(_STEPS_IN_A_SPECTRUM) + 0.5) / _STEPS_IN_A_SPECTRUM
        lags = self.switching_seconds * steps[2::5] if self.switching_seconds else np.zeros(1)
        times = np.subtract.outer(start + seconds * steps, lags + self.delay_seconds(middle)) / (1 + self.slip)
        share = float(np.mean([self.command(time) for time in times.ravel().tolist()]))
        return 1 - share if self.is_swapped(middle) else share


def with_valve(instrument: _Instrument, valve: Valve) -> _Instrument:
    """`instrument` must hold an `AerosolInlet`, whose own switching is replaced. An AMS loses its PToF spectra."""
    inlet = instrument.contents
    assert isinstance(inlet, AerosolInlet)
    always_open = replace(inlet, half_cycle_seconds=np.inf, transition_seconds=0.0)
    air, vacuum = inlet.gases
    closed = vacuum if inlet.has_chopper else vacuum + air

    def contents(seconds: float) -> Moment:
        moment = always_open(seconds)
        openness = valve.openness(seconds - instrument.duration / 2, instrument.duration)
        is_told_open = valve.command(seconds)
        state = State.BACKGROUND if valve.marks_headers and not is_told_open else State.SAMPLE
        aux = moment.aux | {"valve": float(is_told_open)}
        return Moment(closed + openness * (moment.rates - closed), state, moment.species, aux)

    changes = {"ptof_every": 0} if hasattr(instrument, "ptof_every") else {}
    return replace(instrument, contents=contents, **changes)  # type: ignore[arg-type]
