"""An AMS whose air is not the table's: other CO2, another sensitivity to each air ion, and a detector with flaws."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

from tofstream.analysis.vocabulary.records import Floats

from . import flaws
from .aerosol import AIR_BEAM, AerosolInlet
from .ams import ams
from .flawed_instrument import FlawedInstrument
from .instrument import Instrument, Moment

_AIR_BEAM_CO2_PPM = 370.0


@dataclass(frozen=True, eq=False)
class AirInlet(AerosolInlet):
    """With a chopper, and a trace `co2` in ppm."""

    has_chopper: bool = True
    transition_seconds: float = 0.0
    co2_ppm: float = 430.0
    air_sensitivity: Mapping[str, float] = field(default_factory=dict)  # factors on ions of AIR_BEAM

    @cached_property
    def gases(self) -> tuple[Floats, Floats]:
        air = {ion: rate * self.air_sensitivity.get(ion, 1.0) for ion, rate in AIR_BEAM.items()}
        air["CO2+"] *= self.co2_ppm / _AIR_BEAM_CO2_PPM
        _, vacuum = super().gases
        return self.air_beam_scale * self._vector(air), vacuum

    def __call__(self, seconds: float) -> Moment:
        moment = super().__call__(seconds)
        return replace(moment, aux=moment.aux | {"co2": self.co2_ppm})


def ams_with_flaws(
    inlet: AerosolInlet,
    high_resolution: bool = True,
    threshold: flaws.Threshold | None = None,
    compression: flaws.Compression | None = None,
) -> FlawedInstrument:
    """As `ams`, without PToF spectra."""
    sound = ams(inlet, high_resolution)
    parts = {part.name: getattr(sound, part.name) for part in fields(Instrument)}
    return FlawedInstrument(**parts, threshold=threshold, compression=compression)
