"""Spectra whose stated polarity is not the calibrants'. Real files are mislabelled, so the peaks decide."""

import numpy as np

from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.records import GOOD, CalibrantState, Flag

from .learning import ModelVersion
from .tuning import Tuning

_FEWEST_CALIBRANTS = 3
_MANY_CALIBRANTS = 5
_NEARLY_ALL = 0.8
_MOST_OF_THE_SIGNAL = 0.5
_WORDS = {"+": ("positive", "negative"), "-": ("negative", "positive")}


def contradicts(method: Method, stated: str | None) -> bool:
    """Whether no calibrant has the polarity that a spectrum states."""
    return stated is not None and stated not in method.calibrant_polarities


def polarity_flag(method: Method, stated: str | None, tuning: Tuning | None) -> Flag:
    if not contradicts(method, stated) or (tuning is not None and _overrules_the_label(tuning.learner.version)):
        return GOOD
    return Flag.POLARITY_DOUBTFUL


def _overrules_the_label(version: ModelVersion) -> bool:
    """A dense spectrum of the other polarity can match some calibrants by chance, but hardly these tests too."""
    states = version.judgement.states
    found = states.count(CalibrantState.USED)
    if found >= max(_MANY_CALIBRANTS, _NEARLY_ALL * (len(states) - states.count(CalibrantState.OUT_OF_RANGE))):
        return True
    summed = version.summed
    placed = summed.fitter.placed
    of_listed = summed.fit.area[placed.ion < summed.fitter.first_guest].sum()
    signal = np.sum(summed.cells - summed.fit.baseline)
    return found >= _FEWEST_CALIBRANTS and bool(of_listed > _MOST_OF_THE_SIGNAL * signal)


def note_on_polarity(stated: str, is_doubtful: bool) -> str:
    """For spectra that contradict the calibrants."""
    theirs, ours = _WORDS[stated]
    if is_doubtful:
        return (
            f"the spectra state a {theirs} polarity, and their peaks do not confirm the profile's {ours} calibrants,"
            f" so no compound is to be trusted: choose a profile for {theirs} ions"
        )
    return f"the spectra state a {theirs} polarity, but the {ours} calibrants fit, so the label is taken to be wrong"
