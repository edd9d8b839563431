"""From ions/s to µg/m³: ionisation efficiency, air beam, flow and collection efficiency (Hings 3.2)."""

from collections.abc import Mapping

import numpy as np

from tofstream.analysis.vocabulary.records import Flag, Floats
from tofstream.analysis.vocabulary.settings import AerosolSettings

DEFAULT_IONS_PER_PICOGRAM = {"aerosol": 200.0, "ams": 1000.0}
NITRATE_MOLECULES_PER_PICOGRAM = 6.02214076e23 / 62.0 * 1e-12
# No instrument counts a hundredth of the molecules, nor under one ion for a picogram, so the size tells the unit.
_LARGEST_IONS_PER_MOLECULE = 0.01
_NORMAL_CORRECTION = (0.5, 2.0)
_PREDICTED_AMMONIUM_LIMIT = 0.5  # µg/m³, as in ACTRIS's real-time export


def ions_per_picogram(ionisation_efficiency: float) -> float:
    """From an efficiency in ions per picogram or per molecule."""
    if ionisation_efficiency < _LARGEST_IONS_PER_MOLECULE:
        return ionisation_efficiency * NITRATE_MOLECULES_PER_PICOGRAM
    return ionisation_efficiency


def air_is_chopped(sample: Floats, difference: Floats) -> bool:
    """From unit-mass rates. A chopper keeps the air beam out of the background; a filter does not."""
    return bool(difference[27] > 0.5 * sample[27])


def micrograms_per_rate(
    settings: AerosolSettings, default_efficiency: float, airbeam: float, aux: Mapping[str, float]
) -> tuple[float, Flag]:
    """The nitrate-equivalent µg/m³ of 1 ion/s, with every particle collected. NaN if that cannot be known."""
    flags = Flag(0) if settings.ionisation_efficiency else Flag.UNCALIBRATED
    factor = 1 / (ions_per_picogram(settings.ionisation_efficiency or default_efficiency) * settings.flow)

    def relative(trace: str | None, reference: float) -> float:
        nonlocal flags
        if not trace:
            return 1.0
        if not aux.get(trace, 0.0) > 0:
            flags |= Flag.MISSING_INPUT
            return 1.0
        return aux[trace] / reference

    if settings.airbeam_reference is None:
        correction = 1 / relative(settings.flow_trace, settings.flow)
    else:
        # The air beam follows gain, flow and pressure together. Only the last is no fault, and is given back.
        correction = settings.airbeam_reference / airbeam if airbeam > 0 else np.nan
        correction *= relative(settings.pressure_trace, settings.reference_pressure)
    if not _NORMAL_CORRECTION[0] <= correction <= _NORMAL_CORRECTION[1]:
        flags |= Flag.AIRBEAM_ABNORMAL
    return factor * correction, flags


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
    dry = float(np.clip(dry, 0.5, 1.0))
    if humidity_percent >= 80:
        return min(5 * dry - 4 + (1 - dry) / 20 * humidity_percent, 1.0)
    return dry
