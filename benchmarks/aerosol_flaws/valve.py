"""The aerosol species behind a valve that is late, slips, or is not described, live and as `process` sees them.

PYTHONPATH=benchmarks python benchmarks/aerosol_flaws/valve.py [FLAW...] [--seed N]
"""

import argparse
from dataclasses import replace
from itertools import islice

import numpy as np
from aerosol_flaws.scoring import good_values, silent_errors
from workloads import analyse, analysis_for

from tofstream.simulator.aerosol import AerosolInlet, acsm
from tofstream.simulator.valve import Valve, irregular, with_valve

TRUTH = {"Org": 8.0, "NO3": 3.0, "SO4": 4.0, "NH4": 2.4, "Chl": 0.5}
PATTERN = {"pattern": [["sample", 20], ["background", 20]]}
TRACE = {"trace": "valve"}
SPECTRUM_SECONDS = 2.0


def late(seconds, **more):
    return Valve(delay_seconds=lambda _: seconds, **more)


# The station's [state], and what the valve does.
FLAWS = {
    "healthy": (PATTERN, Valve()),
    "late": (PATTERN, late(5.0)),
    "half-a-block-late": (PATTERN, late(10.0, switching_seconds=1.0)),
    "slipping": (PATTERN, Valve(slip=0.015)),
    "slow-to-switch": (PATTERN, Valve(switching_seconds=6.0)),
    "undescribed": ({}, late(5.0, slip=-0.015)),
    "late-after-trace": (TRACE, late(7.0)),
    "irregular-and-late": ({}, late(5.0, command=irregular(14, 50), marks_headers=True)),
    "swapped": (PATTERN, Valve(is_swapped=lambda seconds: True)),
    "stuck-open": (PATTERN, Valve(stuck_at=lambda seconds: 1.0 if seconds > 700 else None)),
    "stuck-shut": (PATTERN, Valve(stuck_at=lambda seconds: 0.0 if seconds > 700 else None)),
}


def spectra_behind(valve, seconds, seed=0, loading=lambda seconds: 1.0):
    """Of an ACSM. `loading` multiplies the true concentrations."""
    inlet = AerosolInlet(lambda seconds: {name: value * loading(seconds) for name, value in TRUTH.items()})
    instrument = with_valve(replace(acsm(inlet), duration=SPECTRUM_SECONDS), valve)
    return [spectrum for spectrum, _ in islice(instrument.run(seed), round(seconds / SPECTRUM_SECONDS))]


def analysis_with(state, interval=300):
    return analysis_for("acsm", state=state, aerosol={"ionisation_efficiency": 200}, species={"interval": interval})


def analysed(spectra, state, interval=300, is_live=True):
    analysis = analysis_with(state, interval)
    if not is_live:
        analysis.preview(spectra)
    return analyse(analysis, spectra)


def score(run):
    """Silent errors, the share that is unflagged and good, and the largest error of unflagged sulphate."""
    places = [run.layout.species.index(name) for name in TRUTH]
    truth = np.array(list(TRUTH.values()))
    error = np.abs([one.value[places] - truth for one in run.intervals])
    sigma = np.array([one.sigma[places] for one in run.intervals])
    trusted = np.array([(one.value_flags[places] == 0) & (not one.flags) for one in run.intervals])
    silent = silent_errors(error, truth, sigma, ~trusted)
    good = good_values(error, truth, ~trusted)
    sulphate = list(TRUTH).index("SO4")
    return silent.sum(), good.mean(), np.max(error[trusted[:, sulphate], sulphate] / TRUTH["SO4"], initial=0.0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("flaws", nargs="*", metavar="FLAW", help=", ".join(FLAWS))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name in arguments.flaws or FLAWS:
        state, valve = FLAWS[name]
        spectra = spectra_behind(valve, 1500, arguments.seed)
        for way, settings, is_live in (
            ("not followed", state | {"follow_signal": False}, True),
            ("live", state, True),
            ("process", state, False),
        ):
            silent, good, sulphate = score(analysed(spectra, settings, is_live=is_live))
            words = f"{silent:2} silent, {good:4.0%} unflagged and within 10 %, sulphate within {sulphate:.1%}"
            print(f"{name:20} {way:13} {words}", flush=True)


if __name__ == "__main__":
    main()
