"""How far the fragmentation table's guesses of the organics may be off, at the masses that they share with others.

The error of each guess is a further signal, whose value is zero and whose variance is that of real aerosols about
the guess. It enters the table's rows as the organics do, so every result that rests on a guess carries its error.
"""

import numpy as np

from tofstream.analysis.method.expressions import Term
from tofstream.analysis.method.fragmentation import FragmentationTable
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.records import Floats, IonFlag

# By m/z: the root mean square of the true organics less the default table's, as a share of all organics. From five
# spectra of the AMS spectral database (Ulbrich et al. 2009), rounded up. None has an organic ion at m/z 35.
SPREAD = {
    16: 0.006,
    17: 0.001,
    30: 0.02,
    36: 0.0015,
    39: 0.045,
    40: 0.02,
    46: 0.005,
    48: 0.004,
    64: 0.003,
    80: 0.0025,
    81: 0.004,
    98: 0.004,
}
GUESSED_MZ = np.array(list(SPREAD))
# The table treats a name such as these as it does a fitted ion's.
GUESS_NAMES = tuple(f"error of org[{mz}]" for mz in SPREAD)


def with_guess_errors(table: FragmentationTable) -> FragmentationTable:
    """Organics gain each error, and whichever species takes the rest of that nominal mass loses it."""
    rows = {term: dict(linear) for term, linear in table.rows.items()}
    for mz, name in zip(SPREAD, GUESS_NAMES, strict=True):
        error: Term = ("i", name)
        organic: Term = ("org", mz)
        measured: Term = ("s", mz)
        takers = [linear for term, linear in rows.items() if term[1] == mz and measured in linear]
        if not takers or measured in rows.get(organic, {}):
            continue  # a station's table that gives this mass to the organics, or to none
        rows.setdefault(organic, {})[error] = 1.0
        for linear in takers:
            if organic not in linear:
                linear[error] = -linear[measured]
    return FragmentationTable(rows)


def guess_errors(all_organics: Floats, guessed: Floats, measured: Floats, by_fits: Uncertain) -> Uncertain:
    """Zero at each of GUESSED_MZ, with the variance of the guess there.

    The arguments are in ions/s at those masses too: all organics, the table's guess, the whole signal, and the
    organics that the fits leave.
    """
    # The organics at a mass lie between nothing and its whole signal.
    largest = np.maximum(np.abs(guessed), np.abs(measured - guessed))
    usual = np.array(list(SPREAD.values())) * np.maximum(all_organics, 0.0)
    # Even a fit that is too imprecise to decide shows up an aerosol that is unlike the usual ones.
    shown = (by_fits.value - guessed) ** 2 - by_fits.sigma**2
    sigma = np.minimum(np.sqrt(np.maximum(usual**2, shown)), largest)
    return Uncertain.of(np.zeros(sigma.size), model_variance=sigma**2).flagged(IonFlag.UNRESOLVED)
