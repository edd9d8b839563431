"""The aerosol species under measured organic spectra, from a resolving power of 270 to one of 2000.

TOFSTREAM_CASES=folder PYTHONPATH=benchmarks python benchmarks/aerosol_flaws/organics.py [SPECTRUM...] [--seed N]
"""

import argparse
import csv
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from aerosol_flaws.scoring import good_values, silent_errors
from workloads import analysis_for, simulate

from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.isotopes import tie_isotopes
from tofstream.analysis.vocabulary.settings import MARKER_IONS
from tofstream.simulator.aerosol import AerosolInlet, acsm

TRUTH = {"Org": 12.0, "NO3": 0.7, "SO4": 2.0, "NH4": 0.9, "Chl": 0.1}
RESOLVING_POWERS = (270, 500, 1200, 2000)
SPECTRUM_SECONDS = 20.0
BINS_PER_WIDTH_AT_28 = 5.0


@dataclass(frozen=True)
class Reading:
    """One published value beside its truth, in µg/m³."""

    truth: float
    value: float
    sigma: float
    is_flagged: bool

    @property
    def is_silent_error(self):
        return silent_errors(self.value - self.truth, self.truth, self.sigma, self.is_flagged)

    @property
    def is_good(self):
        return good_values(self.value - self.truth, self.truth, self.is_flagged)

    def __str__(self):
        return f"{self.value:6.3f} ± {self.sigma:5.3f}{'?' if self.is_flagged else ' '}"


def whole(pattern):
    """Scaled so that the shares come to 1 with the isotopes, which the simulator adds."""
    table = tie_isotopes([parse_ion(label) for label in pattern])
    shares = np.array(list(pattern.values()))
    total = shares.sum() + shares[table.tied_parent] @ table.tied_ratio
    return {label: share / total for label, share in pattern.items()}


def measured_spectra(cases):
    """By name, each ion's share of the organic signal."""
    with (cases / "organic-spectra.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    names = [name for name in rows[0] if name != "ion"]
    return {name: whole({row["ion"]: float(row[name]) for row in rows if float(row[name]) > 0}) for name in names}


def run(organics, resolving_power, seed=0, truth=TRUTH, profile="acsm", **sections):
    """Two intervals of ten minutes, from an instrument with this resolving power at m/z 28."""
    inlet = AerosolInlet(lambda seconds: truth, organics, transition_seconds=0.0)
    bins_per_root_mz = max(1150.0, 2 * BINS_PER_WIDTH_AT_28 * resolving_power / 28**0.5)
    instrument = replace(
        acsm(inlet),
        duration=SPECTRUM_SECONDS,
        bins=round(14 * bins_per_root_mz),
        calibration=(bins_per_root_mz, -700.0, 0.5),
        resolving_power=lambda mz: resolving_power * (mz / 28) * (28 + 4) / (mz + 4),
        drift_ppm=lambda seconds: 50 * np.sin(seconds / 600),
    )
    settings = {"aerosol": {"ionisation_efficiency": 200}, "species": {"interval": 600}} | sections
    return simulate(analysis_for(profile, **settings), instrument, round(1200 / SPECTRUM_SECONDS), seed)


def readings(run, truth=TRUTH):
    """Of the last interval: the five species, and the markers, which are absent unless `truth` names them."""
    interval = run.intervals[-1]
    found = {}
    for name, right in (truth | {marker: truth.get(marker, 0.0) for marker in MARKER_IONS}).items():
        k = run.layout.species.index(name)
        is_flagged = bool(interval.flags or interval.value_flags[k])
        found[name] = Reading(right, interval.value[k], interval.sigma[k], is_flagged)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("spectra", nargs="*", help="all, if none is named")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--resolving-power", type=int, nargs="+", default=RESOLVING_POWERS)
    parser.add_argument("--profile", choices=["acsm", "ams"], default="acsm")
    options = parser.parse_args()
    if "TOFSTREAM_CASES" not in os.environ:
        print("Skipped: TOFSTREAM_CASES must name a folder with organic-spectra.csv.")
        return
    spectra = measured_spectra(Path(os.environ["TOFSTREAM_CASES"]))
    species = []
    markers = []
    print(f"{'? is flagged':12}", *(f"{name} {value}".center(15) for name, value in TRUTH.items()))
    for resolving_power in options.resolving_power:
        for name in options.spectra or spectra:
            found = readings(run(spectra[name], resolving_power, options.seed, profile=options.profile))
            species += [found[name] for name in TRUTH]
            markers += [found[name] for name in MARKER_IONS]
            silent = [f"SILENT {name} {reading}" for name, reading in found.items() if reading.is_silent_error]
            print(f"{name:7}{resolving_power:5}", *(found[name] for name in TRUTH), *silent, flush=True)
    print(f"silent errors: {sum(reading.is_silent_error for reading in species + markers)}")
    print(f"species unflagged and within 10 % or 0.03 µg/m³: {np.mean([reading.is_good for reading in species]):.1%}")
    print(f"absent markers that are flagged: {np.mean([reading.is_flagged for reading in markers]):.1%}")


if __name__ == "__main__":
    main()
