"""The ions of a chemical ionisation source."""

from tofstream.analysis.vocabulary.ions import Ion, parse_ion
from tofstream.analysis.vocabulary.settings import AnalysisSettings

# A PTR-MS's primary ions saturate, so each is measured on a rare isotope.
# The isotope, and how many primary ions each of its ions stands for.
PRIMARY_IONS = {"H3O+": ("H3[18O]+", 487.0), "NO+": ("[15N]O+", 274.0), "O2+": ("O[18O]+", 243.0)}
CLUSTER = ("H5O[18O]+", 242.0)

# These are fitted whether they are listed or not; N[17O]+ because it overlaps [15N]O+.
ALWAYS_FITTED = (*PRIMARY_IONS, *(isotope for isotope, _ in PRIMARY_IONS.values()), CLUSTER[0], "N[17O]+")
SOURCE_IONS = (*ALWAYS_FITTED, "H5O2+", "H7O3+", "H9O4+", "NO2+", "N2H+")


def always_fitted(settings: AnalysisSettings) -> list[Ion]:
    """The ions that the quantifier needs, whether they are listed or not."""
    formulas: tuple[str, ...] = ()
    if settings.species.quantifier == "ptr":
        formulas = ALWAYS_FITTED
    elif settings.species.quantifier == "cims":
        summed = (ion for ions in settings.cims.sums.values() for ion in ions)
        formulas = (*settings.chemistry.reagent_ions, *settings.chemistry.source_ions, *summed)
    return [parse_ion(formula, settings.ions.charge) for formula in formulas]
