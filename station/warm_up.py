"""Compiles the kernels before the first real spectrum, unless they are in the cache."""

import contextlib
import logging
import pickle
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import islice
from subprocess import DEVNULL, PIPE

from tofstream.analysis.analyser import Analyser, make_analyser
from tofstream.analysis.intake.signal import make_signal
from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.records import Result, SpectrumResult
from tofstream.analysis.vocabulary.settings import DigitizerSettings
from tofstream.kernels.cache import CACHE_DIRECTORY, clear_cache, is_sealed, seal
from tofstream.kernels.jit import reporting_progress
from tofstream.sinks.mqtt.messages import IonsMessages

from .station import make_station

log = logging.getLogger(__name__)

_SHARE_COMPILED = "share compiled:"


def warm_up_for(method: Method) -> None:
    """Single particles are fitted without kernels, and need only the one that writes their messages."""
    if method.settings.species.quantifier != "particles":
        warm_up()
    elif not is_sealed():
        _despite_a_damaged_cache(_write_a_particle)


@cache
def warm_up() -> None:
    """Returns once the kernels are compiled: at once if they are in the cache, else within a minute."""
    if is_sealed():
        return
    log.info("compiling the kernels, which takes up to a minute")
    progress = _ProgressLog()
    if _compile_in_another_process(progress):
        return
    with reporting_progress(progress):
        _despite_a_damaged_cache(analyse_a_few_spectra)
    seal()


def _despite_a_damaged_cache(use_kernels: Callable[[], None]) -> None:
    try:
        use_kernels()
    except (EOFError, pickle.UnpicklingError):
        log.warning("the cache of compiled kernels is damaged, and is built again")
        clear_cache()
        use_kernels()


class _ProgressLog:
    """A line for each fifth of the kernels."""

    def __init__(self) -> None:
        self._percent = 0

    def __call__(self, share: float) -> None:
        percent = int(5 * share) * 20
        if percent > self._percent:
            self._percent = percent
            log.info("compiled %d %% of the kernels", percent)


def _compile_in_another_process(report: Callable[[float], None]) -> bool:
    """The compiler never gives its 120 MB back. Whatever goes wrong there is tried again, and reported, here."""
    if CACHE_DIRECTORY is not None:
        command = [sys.executable, "-P", "-m", __name__]
        with contextlib.suppress(OSError), subprocess.Popen(command, stdout=PIPE, stderr=DEVNULL) as compiler:
            assert compiler.stdout is not None
            try:
                for line in compiler.stdout:
                    if line.startswith(_SHARE_COMPILED.encode()):
                        report(float(line.split()[-1]))
            except BaseException:
                compiler.kill()  # or an interrupted start would wait for it
                raise
    return is_sealed()


@cache
def _write_a_particle() -> None:
    from tofstream.simulator.particles import ParticleInstrument

    analysis = make_analyser(make_station({}, "spams").method)
    _write_a_row(analysis, analysis.analyse(next(ParticleInstrument().run())[0]))


def _write_a_row(analysis: Analyser, results: list[Result]) -> None:
    IonsMessages(analysis.layout).of(next(result for result in results if isinstance(result, SpectrumResult)))


def analyse_a_few_spectra() -> None:
    """Running the real thing compiles exactly the types that it needs."""
    from tofstream.simulator.aerosol import AerosolInlet, acsm  # only here, since it is slow to import

    analysis = make_analyser(make_station({"peaks": {"refresh": 3}}, "acsm").method)
    for spectrum, _ in islice(replace(acsm(), contents=AerosolInlet(transition_seconds=0.0)).run(), 14):
        results = analysis.analyse(spectrum)
    analysis.finish()
    _write_a_row(analysis, results)
    make_signal(spectrum, DigitizerSettings(counting=True, extractions=100_000))


if __name__ == "__main__":
    with reporting_progress(lambda share: print(_SHARE_COMPILED, share, flush=True)):
        analyse_a_few_spectra()
    seal()
