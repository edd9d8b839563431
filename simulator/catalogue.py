"""The simulated instrument of each profile, and a record of its truth."""

import csv
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TextIO

from tofstream.analysis.vocabulary.records import Spectrum

from .aerosol import acsm
from .ams import ams
from .cims import iodide, nitrate
from .instrument import Instrument, Truth
from .particles import ParticleInstrument
from .ptr import ptr

INSTRUMENTS: dict[str, Callable[[], Instrument | ParticleInstrument]] = {
    "acsm": acsm,
    "ams": ams,
    "ptr": ptr,
    "iodide": iodide,
    "nitrate": nitrate,
    "spams": ParticleInstrument,
    "generic": acsm,
}


def recording_truth(run: Iterable[tuple[Spectrum, Truth]], ions: Sequence[str], file: TextIO) -> Iterator[Spectrum]:
    """Pass the spectra on, and write a CSV row for each once it has been taken."""
    writer = csv.writer(file, lineterminator="\n")
    for spectrum, truth in run:
        moment = truth.moment
        if spectrum.seq == 0:
            writer.writerow(["seq", "time", "duration", "state", "p1", "p2", "p3", *moment.species, *ions])
        yield spectrum
        origin = [spectrum.seq, spectrum.time, spectrum.duration, moment.state.name.lower()]
        writer.writerow([*origin, *map(float, truth.calibration), *moment.species.values(), *moment.rates.tolist()])
