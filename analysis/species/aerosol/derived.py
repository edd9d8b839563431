"""What is published beside the masses: ion balance, the two nitrates, and the organics' spectrum, kind and age."""

from collections.abc import Callable

import numpy as np

from tofstream.analysis.method.fragmentation import PARTS
from tofstream.analysis.species.uncertain import DISTRUST, Uncertain
from tofstream.analysis.vocabulary.records import Floats, IonFlag
from tofstream.analysis.vocabulary.settings import AerosolSettings
from tofstream.kernels.jit import Indices

from . import nitrate, organics
from .corrections import NEUTRALISING
from .measured import AerosolQuantities, Measured
from .routes import Weights, duty_cycle_correction
from .signals import Signals

# A function that gives O:C and H:C, and the weights of the sums that it takes.
ElementalMethod = tuple[Callable[[Floats], Floats], Floats]

_IMPOSSIBLE_SIGMAS = 4.0  # below zero
_MASSES_AT_ONCE = 128  # each has a weight for every signal


def stands_out(mass: Uncertain) -> bool:
    """From zero. The detector's loss is left out, since it does not put the signal's presence in doubt."""
    return bool(mass.value > 3 * np.sqrt(mass.counting_variance + mass.model_variance))


def fill_ion_balance(result: AerosolQuantities, measured: Measured) -> None:
    of_species = measured.weights.totals / measured.rie[: len(PARTS), None]
    anions = np.flatnonzero(NEUTRALISING)
    neutralising = NEUTRALISING[anions] @ of_species[anions]
    predicted = measured.conversion.masses(neutralising, rie=1.0)
    result.fill("NH4_predicted", predicted)
    if stands_out(predicted):
        result.fill("ion_balance", measured.signals.ratio(of_species[list(PARTS).index("NH4")], neutralising))


def fill_nitrates(result: AerosolQuantities, measured: Measured, settings: AerosolSettings, table: Weights) -> None:
    """For a station that gives `ammonium_nitrate_ratio`. `table` is the table's route."""
    split = nitrate.split_nitrate(settings, measured.weights, table)
    rie = measured.rie[list(PARTS).index("NO3")]
    moved = measured.conversion.masses(split.errors, rie).value
    parts = measured.conversion.masses(split.parts, rie).widened(moved @ moved)
    if (parts.value < -_IMPOSSIBLE_SIGMAS * parts.sigma).any():
        result.notes.append("nitrate is not split, since its NO2+ over NO+ is beyond the ratios of both kinds")
        return
    for k, name in enumerate(nitrate.NAMES):
        result.fill(name, parts[k])


def fill_organic_spectrum(result: AerosolQuantities, measured: Measured) -> None:
    of_masses = measured.weights.spectra["Org"]
    # A heavy mass rests on its own signal alone, and stays withheld without that.
    is_needed = ~measured.signals.missing[: len(of_masses)]
    is_needed[: len(of_masses.named)] = True
    needed = np.flatnonzero(is_needed)
    for first in range(0, needed.size, _MASSES_AT_ONCE):
        rows = needed[first : first + _MASSES_AT_ONCE]
        spectrum = _organics_at(measured, rows)
        result.extras["organic_spectrum"][rows] = spectrum.value
        result.extras["organic_spectrum_sigma"][rows] = spectrum.sigma
        result.extras["organic_spectrum_systematic_sigma"][rows] = spectrum.systematic_sigma


def _organics_at(measured: Measured, rows: Indices) -> Uncertain:
    """In µg/m³, at the nominal masses that follow these numbers. Withheld where a signal is missing."""
    weights = measured.weights.spectra["Org"][rows]
    return measured.organic_masses(weights) + measured.signals.lacks(weights)


def fill_fractions(result: AerosolQuantities, measured: Measured) -> None:
    """And the mass excess. The organics must stand out."""
    signals = measured.signals
    for mz in organics.FRACTIONS:
        part = measured.weights.spectra["Org"][mz - 1]
        result.fill(f"f{mz}", signals.ratio(part, measured.weights.totals[0]) + signals.lacks(part))
    result.fill("mass_excess", organics.mean_mass_excess(signals, measured.difference))


def fill_hoa_and_ooa(
    result: AerosolQuantities, measured: Measured, hoa_constant: organics.HoaConstant, c3h5o: int | None, seconds: float
) -> None:
    """The constant first learns from these `seconds`. `c3h5o` is that ion's place among the fitted ones."""
    was_learned = hoa_constant.learned() is not None
    if c3h5o is not None:
        _refit_hoa_constant(hoa_constant, measured, measured.difference.unit_mass.size + c3h5o, seconds)
    constant = hoa_constant.learned()
    if constant is None:
        constant = Uncertain.of(organics.USUAL_HOA_CONSTANT)
        result.fill("HOA_constant", Uncertain.of(constant.value, np.nan, np.nan))
        if was_learned:
            result.notes.append(f"HOA_constant is no longer known, and is back at {organics.USUAL_HOA_CONSTANT}")
    else:
        result.fill("HOA_constant", constant)
    masses = _organics_at(measured, np.array([57, 44]) - 1)
    result.fill("HOA", organics.HOA_PER_C57 * (masses[0] - constant * masses[1]))
    result.fill("OOA", organics.OOA_PER_C44 * masses[1])


def _refit_hoa_constant(constant: organics.HoaConstant, measured: Measured, c3h5o_signal: int, seconds: float) -> None:
    """The constant outlives the interval's flags, so it learns only from intervals without them."""
    signals = measured.signals
    co2 = measured.weights.spectra["Org"][44 - 1]
    co2_rate = float(co2 @ signals.values)
    if signals.missing[c3h5o_signal] or not co2_rate > 0:
        return
    c3h5o = np.zeros(signals.values.size)
    c3h5o[c3h5o_signal] = duty_cycle_correction(np.array(57.0))
    ratio = signals.ratio(c3h5o, co2)
    # An unresolved ion's error says all that there is to say, and averages over the week.
    if not ratio.excused(IonFlag.UNRESOLVED).flags & DISTRUST:
        constant.add(ratio, co2_rate, seconds)


def by_fractions(measured: Measured) -> ElementalMethod:
    """From f43 and f44."""
    spectrum = measured.weights.spectra["Org"]
    return organics.ratios_from_fractions, np.array([spectrum[43 - 1], spectrum[44 - 1], measured.weights.totals[0]])


def fill_oxidation(result: AerosolQuantities, signals: Signals, method: ElementalMethod) -> None:
    """The oxidation state, from the elemental ratios and again from the mass excess, which must be filled in."""
    function, weights = method
    ratios, slopes = signals.slopes_of(function, weights)
    published = {"O:C": [1, 0], "H:C": [0, 1], "OSc": [2, -1]}
    if function is organics.ratios_from_fractions and not organics.f43_gives_hydrogen(weights @ signals.values):
        result.notes.append("no H:C or OSc, since f43 gives them only for oxygenated aerosol")
        del published["H:C"], published["OSc"]
    for name, of_ratios in published.items():
        result.fill(name, signals.linearised(np.dot(of_ratios, ratios), np.dot(of_ratios, slopes)))
    slope, intercept = organics.oxidation_state_line()
    result.fill("OSc_mass_excess", slope * result.of("mass_excess") + intercept)
