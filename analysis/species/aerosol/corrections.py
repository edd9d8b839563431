"""From ions/s to µg/m³: ionisation efficiency, air beam, flow and collection efficiency (Hings 3.2)."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.method.fragmentation import PARTS
from tofstream.analysis.species.quantifier import Quantities
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.records import Flag, Floats
from tofstream.analysis.vocabulary.settings import AerosolSettings, ions_per_picogram
from tofstream.kernels.jit import Mask

from .routes import Weights

AIRBEAM = 28 - 1  # its place among the unit masses
DEFAULT_IONS_PER_PICOGRAM = {"aerosol": 200.0, "ams": 1000.0}
NORMAL_CORRECTION = (0.5, 2.0)
AIRBEAM_MISMATCH = 0.05  # between a sample and its filtered background
# The background's air beam, as a share of the sample's.
_MOST_AIR_PAST_A_CHOPPER = 0.1
LEAST_AIR_PAST_A_FILTER = 0.5
# For each of the five species, the µg of ammonium that neutralise 1 µg of it.
NEUTRALISING = np.array([{"SO4": 2 * 18 / 96, "NO3": 18 / 62, "Chl": 18 / 35.45}.get(name, 0.0) for name in PARTS])
_PREDICTED_AMMONIUM_LIMIT = 0.5  # µg/m³, as in ACTRIS's real-time export


def air_is_chopped(sample: Floats, difference: Floats) -> bool:
    """From unit-mass rates. A chopper keeps the air beam out of the background; a filter does not."""
    return bool(difference[AIRBEAM] > (1 - LEAST_AIR_PAST_A_FILTER) * sample[AIRBEAM])


def filter_is_clogged(sample: Floats, background: Floats) -> Mask:
    """From unit-mass rates: whether the background has too little air for a filter's, and too much for a chopper's."""
    in_sample, in_background = sample[..., AIRBEAM], background[..., AIRBEAM]
    is_not_chopped = in_background > _MOST_AIR_PAST_A_CHOPPER * in_sample
    return is_not_chopped & (in_background < LEAST_AIR_PAST_A_FILTER * in_sample)


def with_equal_gain(
    result: Quantities, settings: AerosolSettings, table: Weights, sample: Rates, background: Rates, difference: Rates
) -> Rates:
    """Behind a filter the background has its own air beam, which shows whether the gain changed in between."""
    if air_is_chopped(sample.unit_mass, difference.unit_mass) or not background.unit_mass[AIRBEAM] > 0:
        return difference
    organic = table.spectra["Org"][AIRBEAM][: difference.unit_mass.size] @ np.nan_to_num(difference.unit_mass)
    change = float((difference.unit_mass[AIRBEAM] - organic) / background.unit_mass[AIRBEAM])
    if settings.airbeam_reference is None:
        if abs(change) > AIRBEAM_MISMATCH:
            result.flags |= Flag.AIRBEAM_ABNORMAL
        return difference
    if abs(change) > AIRBEAM_MISMATCH:
        result.notes.append("the background was scaled to the sample's air beam, from which it differed by over 5 %")
    # The difference has the background's variance once already.
    more = (1 + change) ** 2 - 1
    return replace(
        difference,
        ion=difference.ion - change * background.ion,
        ion_counting_variance=difference.ion_counting_variance + more * background.ion_counting_variance,
        unit_mass=difference.unit_mass - change * background.unit_mass,
        unit_mass_variance=difference.unit_mass_variance + more * background.unit_mass_variance,
        unit_mass_excess_moment=difference.unit_mass_excess_moment - change * background.unit_mass_excess_moment,
    )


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


def composition_dependent_efficiency(species: Mapping[str, float], humidity_percent: float = 0.0) -> float:
    """Middlebrook et al. 2012, as ACTRIS applies it. The species are in µg/m³ for an efficiency of 1."""
    predicted = sum(share * species[name] for name, share in zip(PARTS, NEUTRALISING.tolist(), strict=True))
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
