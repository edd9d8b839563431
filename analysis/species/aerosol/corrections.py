"""From ions/s to µg/m³: ionisation efficiency, air beam, flow and collection efficiency (Hings 3.2)."""

from collections.abc import Mapping

import numpy as np

from tofstream.analysis.species.quantifier import Quantities
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.records import Flag, Floats
from tofstream.analysis.vocabulary.settings import AerosolSettings, ions_per_picogram

DEFAULT_IONS_PER_PICOGRAM = {"aerosol": 200.0, "ams": 1000.0}
NORMAL_CORRECTION = (0.5, 2.0)
AIRBEAM_MISMATCH = 0.05  # between a sample and its filtered background
_PREDICTED_AMMONIUM_LIMIT = 0.5  # µg/m³, as in ACTRIS's real-time export


def air_is_chopped(sample: Floats, difference: Floats) -> bool:
    """From unit-mass rates. A chopper keeps the air beam out of the background; a filter does not."""
    return bool(difference[27] > 0.5 * sample[27])


def micrograms_per_rate(
    result: Quantities,
    settings: AerosolSettings,
    default_efficiency: float,
    airbeam: Uncertain,
    aux: Mapping[str, float],
) -> Uncertain:
    """The nitrate-equivalent µg/m³ of 1 ion/s, with every particle collected. What is amiss goes into `result`."""
    if not settings.ionisation_efficiency:
        result.flags |= Flag.UNCALIBRATED
    factor = 1 / (ions_per_picogram(settings.ionisation_efficiency or default_efficiency) * settings.flow)

    def relative(trace: str | None, reference: float, quantity: str) -> float:
        if not trace:
            return 1.0
        if not aux.get(trace, 0.0) > 0:
            result.lacks(f"no reading of {trace}, so the masses are not corrected for {quantity}")
            return 1.0
        return aux[trace] / reference

    if settings.airbeam_reference is None:
        correction = Uncertain.of(1 / relative(settings.flow_trace, settings.flow, "flow"))
    else:
        # The air beam follows gain, flow and pressure together. Only the last is no fault, and is given back.
        pressure = relative(settings.pressure_trace, settings.reference_pressure, "pressure")
        if airbeam.value > 0:
            correction = airbeam.inverse() * settings.airbeam_reference * pressure
        else:
            correction = Uncertain.of(np.nan)
            result.notes.append("no masses without an air beam")
    if not NORMAL_CORRECTION[0] <= correction.value <= NORMAL_CORRECTION[1]:
        result.flags |= Flag.AIRBEAM_ABNORMAL
    return factor * correction


def predicted_ammonium(so4: float, no3: float, chl: float) -> float:
    """What would neutralise the anions, all in µg/m³."""
    return 18 * (2 * so4 / 96 + no3 / 62 + chl / 35.45)


def composition_dependent_efficiency(species: Mapping[str, float], humidity_percent: float = 0.0) -> float:
    """Middlebrook et al. 2012, as ACTRIS applies it. The species are in µg/m³ for an efficiency of 1."""
    predicted = predicted_ammonium(species["SO4"], species["NO3"], species["Chl"])
    dry = 0.5
    if predicted >= _PREDICTED_AMMONIUM_LIMIT:
        neutralised = species["NH4"] / predicted
        nitrate_share = 80 / 62 * species["NO3"] / max(sum(species.values()), 1e-9)
        if neutralised >= 0.75:
            dry = 0.0833 + 0.9167 * nitrate_share
        elif neutralised >= 0:
            dry = 1 - 0.73 * neutralised
    dry = float(min(max(dry, 0.5), 1.0))
    if humidity_percent >= 80:
        return min(5 * dry - 4 + (1 - dry) / 20 * humidity_percent, 1.0)
    return dry
