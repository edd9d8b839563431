"""Results with guests, an axis curve and verdicts that are known exactly, for the tests of what shows them."""

from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np
from workloads import analyse

from tofstream.analysis.analyser import make_analyser
from tofstream.analysis.vocabulary.records import AXIS_MZ, AxisResiduals, Check, GuestRates, Verdict
from tofstream.simulator.aerosol import acsm
from tofstream.sinks.archive.writer import ArchiveWriter
from tofstream.station.station import make_station

START = 1_700_006_400
STATION = make_station({"species": {"interval": 60}}, "acsm")
CHECKS = (
    Check("gain_steady", "loss of <b>gain</b>", "%", "Look at the <detector>."),
    Check("valve_timed", "lag of the valve", "s", "Set its pattern."),
)
FAILED = Verdict(31.0, 2.0, True, "errors are widened")
PASSED = Verdict(0.5, 2.0)
UNKNOWN = Verdict()
POINT_MZ = np.linspace(150.0, 20.0, 300)
AXIS = AxisResiduals(AXIS_MZ / 10, np.full(AXIS_MZ.size, 3.0), POINT_MZ, POINT_MZ / 10, np.ones(300))


@cache
def _real_run():
    analysis = make_analyser(STATION.method)
    return analyse(analysis, (spectrum for spectrum, _ in islice(acsm().run(0, START), 65)))


def layout():
    return replace(_real_run().layout, checks=CHECKS)


def guests(rates, numbers=None):
    """`rates` are by m/z. Each has a sigma of a tenth, and 5 ppm."""
    mz = np.array(list(rates), float)
    rate = np.array(list(rates.values()), np.float32)
    number = np.round(1e4 * mz) if numbers is None else np.array(numbers)
    return GuestRates(number.astype(np.int64), mz, np.full(mz.size, 5.0), rate, rate / 10)


def row(second, its_guests):
    return replace(_real_run().rows[-1], seq=second, time=START + second, guests=its_guests)


def interval(minute, its_guests=None, verdicts=(), **changes):
    real = _real_run().intervals[0]
    return replace(real, time=START + 60 * minute, guests=its_guests or guests({}), verdicts=verdicts, **changes)


def model(its_guests):
    """Its one worst fit has the first guest as a component, half as high as the first listed ion."""
    real = _real_run().models[-1]
    fit = next(fit for fit in real.worst_fits if fit.components)
    ion, curve = next(iter(fit.components.items()))
    fit = replace(fit, components={ion: curve}, guests={float(its_guests.mz[0]): curve / 2})
    return replace(real, guests=its_guests, axis=AXIS, worst_fits=(fit,))


def write(folder, *batches):
    """Each batch is one commit. Returns the files."""
    writer = ArchiveWriter(folder, "test", layout(), STATION.settings.model_dump_json(), 86400, False)
    for batch in batches:
        writer.write(batch)
    writer.close()
    return writer.paths


def write_example(folder):
    """Three spectra and three intervals, in which a guest leaves, another joins, and a check fails once."""
    both = guests({43.09: 200, 55.5: 30})
    [path] = write(
        folder,
        [model(both), row(0, guests({})), interval(0, verdicts=(PASSED, UNKNOWN))],
        [row(1, both), interval(1, guests({43.0901: 210, 60.1: 7, 61.1: -2}, [430900, 0, 0]), (FAILED, UNKNOWN))],
        [row(2, guests({30.2: 5, 55.5002: 33}, [302000, 555000])), interval(2, both, (UNKNOWN, UNKNOWN))],
    )
    return path
