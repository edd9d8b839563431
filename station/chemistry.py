"""Checks of what a station file says about its ion chemistry and its sensitivities."""

from tofstream.analysis.method.adducts import parse_adduct
from tofstream.analysis.method.method import Method
from tofstream.analysis.method.periods import Periods
from tofstream.analysis.method.reagents import SOURCE_IONS
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.settings import AnalysisSettings
from tofstream.analysis.vocabulary.slips import refuse_slips


def check_chemistry(settings: AnalysisSettings, origin: str) -> None:
    """Each ion and adduct must be readable. `origin` names the station file in messages."""
    chemistry = settings.chemistry
    is_cims = settings.species.quantifier == "cims"
    if is_cims and not chemistry.reagent_ions:
        raise UserError(f"{origin}: chemistry.reagent_ions is empty; name the ions that the signals are normalised to")
    lists = {
        "chemistry.reagent_ions": chemistry.reagent_ions,
        "chemistry.source_ions": chemistry.source_ions,
        "chemistry.adducts": chemistry.adducts,
        **{f"cims.sums.{name}": ions for name, ions in settings.cims.sums.items()},
    }
    for key, labels in lists.items():
        for label in labels:
            try:
                if key != "chemistry.adducts":
                    refuse_slips(label)
                read = parse_adduct(label) if key == "chemistry.adducts" else parse_ion(label, settings.ions.charge)
            except UserError as error:
                raise UserError(f"{origin}: {key}: {error}") from None
            if is_cims and read.charge * settings.ions.charge < 0:
                raise UserError(
                    f"{origin}: {key}: {label!r} is not of ions.polarity, which is {settings.ions.polarity!r}; "
                    "give this key for your own chemistry"
                )


def check_sensitivities(method: Method, origin: str) -> None:
    """Each must be that of a species, and a sum needs a name of its own."""
    settings = method.settings
    sums = settings.cims.sums
    for name in sums:
        if not name.strip() or "\0" in name or name in (ion.label for ion in method.ions):
            raise UserError(f"{origin}: cims.sums: {name!r} cannot name a sum; choose a name that no listed ion has")
    source = (*settings.chemistry.reagent_ions, *settings.chemistry.source_ions)
    of_cims = {label: value for label, value in settings.cims.sensitivities.items() if label not in sums}
    tables: list[tuple[str, dict[str, float], tuple[str, ...]]] = [("cims", of_cims, source)]
    tables += [("ptr", section.sensitivities, SOURCE_IONS) for section in Periods(settings.ptr).sections]
    for section, given, no_species in tables:
        try:
            method.for_listed_ions(given)
            for label in given:
                if method.listed_index(label) in method.places_of(no_species):
                    raise UserError(f"{label!r} is an ion of the source, which has no sensitivity")
        except UserError as error:
            raise UserError(f"{origin}: {section}.sensitivities: {error}") from None
