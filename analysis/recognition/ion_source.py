"""Which profile suits a spectrum whose mass axis is known. A lock alone cannot tell: many instruments share ions."""

from collections.abc import Mapping
from dataclasses import dataclass

from tofstream.analysis.method.method import Method
from tofstream.analysis.method.reagents import PRIMARY_IONS, SOURCE_IONS

from .alternation import Alternation
from .axis_contest import WATER_CLUSTERS
from .named_peaks import NamedPeaks

_AIR_AND_WATER = ("N2+", "O2+", "N+", "O+", "Ar+", "Ar++", "H2O+", "HO+", "CO2+", "[15N]N+")
_PLASMA = ("Ar+", "[36Ar]+", "ArH+", "ArO+", "Ar2+")
# Air holds 1.2 % as much argon as nitrogen.
_MOST_ARGON_IN_AIR = 0.2
_LEAST_SHARE = 0.2
_CLEAR_SHARE = 0.5
_CLEAR_LEAD = 3.0
_FEWEST_FRAGMENTS = 8
_FEWEST_COMPOUNDS = 3
_MOST_COMPOUNDS = 0.6  # of the signal beside the source's ions
_HIGH_RESOLVING_POWER = 1200.0


@dataclass(frozen=True)
class Candidate:
    """A profile whose source's ions are there."""

    profile: str
    share: float  # of the signal, in the ions that speak for it
    reason: str
    doubt: str = ""


def rank_profiles(
    named: NamedPeaks, methods: Mapping[str, Method], alternation: Alternation, has_ptof: bool, has_drift_tube: bool
) -> list[Candidate]:
    """The best first. Empty if only `generic` is left."""
    candidates = [
        _aerosol(named, methods["ams"], alternation, has_ptof),
        _proton_transfer(named, methods["ptr"], has_drift_tube),
        *(
            _chemical_ionisation(named, name, one)
            for name, one in methods.items()
            if one.settings.chemistry.reagent_ions
        ),
    ]
    return sorted((one for one in candidates if one and one.share > _LEAST_SHARE), key=lambda one: -one.share)


def doubts_about(ranked: list[Candidate]) -> list[str]:
    """Why the first may be wrong."""
    best, *others = ranked
    doubts = [best.doubt] if best.doubt else []
    if best.share < _CLEAR_SHARE:
        doubts.append(f"the ions of {best.profile} hold only {_percent(best.share)} of the signal")
    doubts += [f"{one.profile} may fit too: {one.reason}" for one in others if _CLEAR_LEAD * one.share > best.share]
    return doubts


def is_plasma(named: NamedPeaks) -> bool:
    argon = named.share(_PLASMA)
    return argon > _MOST_ARGON_IN_AIR * named.share(["N2+"]) and argon > _LEAST_SHARE and bool(named.present(["Ar2+"]))


def _percent(share: float) -> str:
    return f"{100 * share:.0f} %"


def _aerosol(named: NamedPeaks, method: Method, alternation: Alternation, has_ptof: bool) -> Candidate | None:
    """Electron ionisation of an air beam, with the fragments of particles or a valve."""
    nitrogen = named.share(["N2+"])
    if not 0 < named.share(["O2+"]) < nitrogen or named.share(_PLASMA) > _MOST_ARGON_IN_AIR * nitrogen:
        return None
    fragments = named.present([ion.label for ion in method.ions if ion.label not in _AIR_AND_WATER])
    if len(fragments) < _FEWEST_FRAGMENTS and not (alternation.device or has_ptof):
        return None
    share = named.share([*_AIR_AND_WATER, *fragments])
    air = f"air, water and the fragments of electron ionisation hold {_percent(share)} of the signal"
    if has_ptof:
        return Candidate("ams", share, f"{air}, and there are PToF spectra")
    if alternation.device == "chopper":
        return Candidate("ams", share, f"{air}, and the air beam is chopped")
    if alternation.device == "filter":
        return Candidate("acsm", share, f"{air}, and the air beam stays in the background, as behind a filter")
    power = named.resolving_power
    profile, other = ("ams", "acsm") if power > _HIGH_RESOLVING_POWER else ("acsm", "ams")
    doubt = (
        f"neither a chopper nor a filter valve shows in these spectra, so {profile} is a guess from the resolving power"
        f" of {power:.0f}; it may be {other}, or generic if the instrument measures no particles"
    )
    return Candidate(profile, share, air, doubt)


def _proton_transfer(named: NamedPeaks, method: Method, has_drift_tube: bool) -> Candidate | None:
    """Primary ions, and the compounds that they protonate. Water clusters alone make no PTR-MS."""
    isotopes = [isotope for isotope, _ in PRIMARY_IONS.values()]
    # Electron ionisation and plasmas make NO+ and O2+ too, but with as much N2+ or argon.
    if named.share(["N2+", *_PLASMA]) > 0.5 * named.share([*PRIMARY_IONS, *WATER_CLUSTERS]) + 0.05:
        return None
    if not named.present([*PRIMARY_IONS, *isotopes, *WATER_CLUSTERS]) and not has_drift_tube:
        return None
    source = [*SOURCE_IONS, *WATER_CLUSTERS]
    # Ammonium is the reagent of other instruments.
    usual = [ion.label for ion in method.ions if ion.label not in (*source, "NH4+")]
    compounds = named.present(usual)
    share, of_source = named.share([*source, *compounds]), named.share(source)
    # Few peaks, or a bent axis, leave too few close matches to count on.
    are_most = len(compounds) >= _FEWEST_COMPOUNDS and share - of_source > _MOST_COMPOUNDS * (1 - of_source)
    if not (has_drift_tube or are_most or named.are_more_than_chance(usual)):
        return None
    reason = f"primary ions, water clusters and {len(compounds)} usual compounds hold {_percent(share)} of the signal"
    return Candidate("ptr", share, reason + ", and the file describes a drift tube" * has_drift_tube)


def _chemical_ionisation(named: NamedPeaks, profile: str, method: Method) -> Candidate | None:
    """One reagent peak could be anything, so a second of the source's ions must be there."""
    chemistry = method.settings.chemistry
    reagents = named.present(chemistry.reagent_ions)
    if not reagents or len(named.present(chemistry.source_ions)) < 2:
        return None
    share = named.share(reagents)
    return Candidate(profile, share, f"the reagent ions {', '.join(reagents)} hold {_percent(share)} of the signal")


def primary_ion(named: NamedPeaks) -> str:
    """That of a PTR-MS. H3O+ unless another clearly leads, since instruments attenuate it and files are cropped."""
    shares = {
        ion: max(named.share([ion]), factor * named.share([rare])) for ion, (rare, factor) in PRIMARY_IONS.items()
    }
    shares["H3O+"] = _CLEAR_LEAD * (shares["H3O+"] + named.share(WATER_CLUSTERS))
    strongest = max(shares, key=shares.__getitem__)
    return strongest if shares[strongest] > _CLEAR_SHARE else "H3O+"
