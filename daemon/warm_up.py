"""Compiles the kernels before the first real spectrum."""

import logging
import pickle
from dataclasses import replace

from ..analysis.pipeline import Analysis
from ..analysis.settings import DigitizerSettings
from ..analysis.signal import make_signal
from ..kernels.jit import clear_cache, is_cached
from ..simulator.aerosol import acsm
from .station import make_station

log = logging.getLogger(__name__)


def warm_up() -> None:
    if not is_cached():
        log.info("compiling the kernels, which takes up to a minute")
    try:
        _analyse_one_spectrum()
    except (EOFError, pickle.UnpicklingError):
        log.warning("the cache of compiled kernels is damaged, and is built again")
        clear_cache()
        _analyse_one_spectrum()


def _analyse_one_spectrum() -> None:
    """Running the real thing compiles exactly the types that it needs."""
    analysis = Analysis(make_station({}, "acsm").method)
    spectrum, _ = next(replace(acsm(), duration=10.0).run())
    analysis.analyse(spectrum)
    analysis.finish()
    make_signal(spectrum, DigitizerSettings(counting=True, extractions=100_000))
