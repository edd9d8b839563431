"""The aerosol species where peaks overlap, from a resolving power of 250 up, and beside ions from the vaporiser.

TOFSTREAM_CASES=folder PYTHONPATH=benchmarks python benchmarks/aerosol_flaws/peaks.py [--only STUDY] [--seeds 0 1]

Without that folder's measured organic spectra, an invented one with many heavy ions is used.
"""

import argparse
import os
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
from aerosol_flaws.organics import TRUTH, measured_spectra, whole
from aerosol_flaws.scoring import good_values, silent_errors
from workloads import analysis_for, simulate

from tofstream.simulator.aerosol import AerosolInlet, acsm, urban_organics
from tofstream.simulator.surface_ions import InstrumentWithSurfaceIons, SurfaceIon

SPECTRUM_SECONDS = 20.0
INTERVAL_SECONDS = 240.0
SHAPES = ("tailed", "gaussian", "split", "fronted")


def heavy_organics():
    """Two fifths of the signal are in unlisted ions, one at each mass from 86 to 198, as in smoke."""
    heavy = {}
    for mass in range(86, 199):
        carbons = int(mass / 13.3)
        heavy[f"C{carbons}H{mass - 12 * carbons}+"] = (1 + mass % 2) * np.exp(-mass / 100)
    scale = 0.4 / sum(heavy.values())
    pattern = {label: 0.6 * share for label, share in urban_organics().items()}
    return whole(pattern | {label: pattern.get(label, 0.0) + scale * share for label, share in heavy.items()})


def organic_spectra():
    if "TOFSTREAM_CASES" not in os.environ:
        return {"heavy": heavy_organics()}
    return measured_spectra(Path(os.environ["TOFSTREAM_CASES"]))


def instrument(organics, resolving_power, surface_ions=(), truth=TRUTH, **changes):
    """An ACSM with this resolving power at all masses."""
    inlet = AerosolInlet(lambda seconds: truth, organics, transition_seconds=0.0)
    bins_per_root_mz = max(1150.0, 1.6 * resolving_power)
    plain = replace(
        acsm(inlet),
        duration=SPECTRUM_SECONDS,
        bins=round(14.3 * bins_per_root_mz) - 700,
        calibration=(bins_per_root_mz, -700.0, 0.5),
        resolving_power=lambda mz: np.full_like(mz, resolving_power),
        **changes,
    )
    parts = {field.name: getattr(plain, field.name) for field in fields(plain)}
    return InstrumentWithSurfaceIons(**parts, surface_ions=tuple(surface_ions))


def run(made, seed=0, intervals=2, **sections):
    settings = {"aerosol": {"ionisation_efficiency": 200}, "species": {"interval": INTERVAL_SECONDS}} | sections
    return simulate(analysis_for("acsm", **settings), made, round(intervals * INTERVAL_SECONDS / made.duration), seed)


def overlap_trials(random):
    for resolving_power in (250, 350, 500):
        for name, organics in organic_spectra().items():
            shape = random.choice(SHAPES)
            yield f"R {resolving_power} {name} {shape}", instrument(organics, resolving_power, shape=shape)


def surface_trials(random):
    """Every other one has particle potassium too, at its usual place."""
    spectra = list(organic_spectra().values())
    for resolving_power in (270, 500, 1200, 2500):
        for has_particle_potassium in (False, True) * 2:
            width_ratio = random.uniform(1.1, 2.5)
            shift_ppm = random.uniform(-500, 500)
            rate = 10 ** random.uniform(2, 4)
            share = random.choice([0.0, 0.5, 1.0])
            ions = [SurfaceIon("K+", rate, width_ratio, shift_ppm, share)]
            ions.append(SurfaceIon("Na+", 0.3 * rate, width_ratio, shift_ppm, share))
            title = f"R {resolving_power} {rate:.0f}/s ({share:.0%}) x{width_ratio:.1f} {shift_ppm:+.0f} ppm"
            if has_particle_potassium:
                of_particles = 10 ** random.uniform(2, 3.3)
                ions.append(SurfaceIon("K+", of_particles, 1.0, 0.0))
                title += f" +{of_particles:.0f}/s"
            yield title, instrument(spectra[random.integers(len(spectra))], resolving_power, ions)


STUDIES = {"overlap": overlap_trials, "surface": surface_trials}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=STUDIES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    options = parser.parse_args()
    truth = np.array(list(TRUTH.values()))
    print(f"{'errors in %; ? is flagged, ! is silent':44}", *(f"{name:>12} " for name in TRUTH))
    for study in [options.only] if options.only else STUDIES:
        silent = []
        good = []
        for seed in options.seeds:
            for title, made in STUDIES[study](np.random.default_rng(seed)):
                interval = run(made, seed).intervals[-1]
                error = interval.value[:5] - truth
                sigma = interval.sigma[:5]
                is_flagged = (interval.value_flags[:5] > 0) | bool(interval.flags)
                silent.append(silent_errors(error, truth, sigma, is_flagged))
                good.append(good_values(error, truth, is_flagged))
                marks = np.select([is_flagged, silent[-1]], ["?", "!"], " ")
                columns = zip(100 * error / truth, 100 * sigma / truth, marks, strict=True)
                print(
                    f"{title:44}", *(f"{off:+6.1f} ±{spread:4.1f}{mark}" for off, spread, mark in columns), flush=True
                )
        print(f"{study}: {np.sum(silent)} silent errors; {np.mean(good):.0%} unflagged and within 10 % or 0.03 µg/m³")


if __name__ == "__main__":
    main()
