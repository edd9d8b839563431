"""An AMS in clean air whose air ions leave the table's ratios, before and after `calibrate air`.

[TOFSTREAM_CASES=folder] PYTHONPATH=benchmarks python benchmarks/aerosol_flaws/air.py [FIRST_SEED [SEEDS]]
"""

import os
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from aerosol_flaws.organics import measured_spectra
from aerosol_flaws.scoring import good_values, silent_errors
from workloads import analysis_for, simulate

from tofstream.analysis.species.aerosol.calibration.air import calibrate_air_ratios
from tofstream.analysis.vocabulary.records import State
from tofstream.simulator.aerosol import urban_organics
from tofstream.simulator.air import AirInlet, ams_with_flaws
from tofstream.simulator.flaws import Compression, Threshold

CLEAN = {"Org": 0.8, "NO3": 0.3, "SO4": 0.4, "NH4": 0.24, "Chl": 0.05}
IONS_PER_PICOGRAM = 1000.0
SPECTRUM_SECONDS = 20.0


@dataclass(frozen=True)
class Site:
    """An instrument and its air."""

    airbeam: float = 1e6  # ions/s
    co2_ppm: float = 430.0
    sensitivity: dict = field(default_factory=dict)
    threshold: Threshold | None = None
    compression: Compression | None = None
    high_resolution: bool = True
    organics: dict = field(default_factory=urban_organics)

    def instrument(self, concentrations):
        inlet = AirInlet(
            concentrations=lambda seconds: concentrations,
            organics=self.organics,
            ions_per_picogram=IONS_PER_PICOGRAM,
            half_cycle_seconds=SPECTRUM_SECONDS,
            air_beam_scale=self.airbeam / 1e5,
            co2_ppm=self.co2_ppm,
            air_sensitivity=self.sensitivity,
        )
        flawed = ams_with_flaws(inlet, self.high_resolution, self.threshold, self.compression)
        return replace(flawed, duration=SPECTRUM_SECONDS)

    def run(self, concentrations=CLEAN, seed=0, spectra=12, **aerosol):
        """The efficiency is as a calibration with lone ions would find it."""
        found = 1 - self.threshold.lone_loss if self.threshold else 1.0
        aerosol = {"ionisation_efficiency": found * IONS_PER_PICOGRAM} | aerosol
        analysis = analysis_for("ams", aerosol=aerosol, species={"interval": 120})
        return simulate(analysis, self.instrument(concentrations), spectra, seed)

    def air_ratios(self, seed=0):
        """From 20 minutes of filtered air."""
        rows = self.run(dict.fromkeys(CLEAN, 0.0), seed, spectra=60).rows
        opened = np.array([row.unit_mass_rate for row in rows if row.state == State.SAMPLE], float)
        closed = np.array([row.unit_mass_rate for row in rows if row.state == State.BACKGROUND], float)
        return {f"mz{mz}": ratio.value for mz, ratio in calibrate_air_ratios(opened, closed).ratios.items()}


def last(run, names=CLEAN):
    """Values, sigmas and whether they are flagged, in the last interval."""
    interval = run.intervals[-1]
    index = [run.layout.species.index(name) for name in names]
    return interval.value[index], interval.sigma[index], (interval.value_flags[index] != 0) | bool(interval.flags)


def drawn(flaw, random):
    site = Site(10 ** random.uniform(5.3, 6.1), random.uniform(410, 470), high_resolution=random.random() < 0.7)
    if flaw == "sensitivity":
        return replace(site, sensitivity={ion: random.uniform(0.85, 1.15) for ion in ("CO2+", "O+", "Ar+", "N+")})
    if flaw in ("threshold", "later threshold"):
        return replace(site, threshold=Threshold.draw(random))
    if flaw == "compression":
        return replace(site, airbeam=2e5, compression=Compression.draw(random))
    return site


def show(title, runs, truth=CLEAN):
    true = np.array(list(truth.values()))
    value, sigma, flagged = np.moveaxis([last(run) for run in runs], 1, 0)
    error = np.abs(value - true)
    silent = silent_errors(error, true, sigma, flagged)
    good = good_values(error, true, flagged)
    noted = sum("weak ions" in run.intervals[-1].note for run in runs)
    organics = ", ".join(f"{v:.2f} ± {s:.2f}" for v, s in zip(value[:, 0], sigma[:, 0], strict=True))
    print(f"{title:32} {silent.sum()} silent, {good.mean():4.0%} good, {noted} noted; Org {organics}", flush=True)


def flaws(seeds):
    for flaw in ("CO2", "sensitivity", "threshold", "compression", "later threshold"):
        by_default = []
        calibrated = []
        for seed in seeds:
            site = drawn(flaw, np.random.default_rng(seed))
            at_calibration = replace(site, threshold=None) if flaw == "later threshold" else site
            by_default.append(site.run(seed=seed))
            calibrated.append(site.run(seed=seed, air_ratios=at_calibration.air_ratios(seed + 1000)))
        show(f"{flaw}, by default", by_default)
        show(f"{flaw}, calibrated", calibrated)


def aerosols(spectra, seed):
    print(f"Measured organics: {', '.join(spectra)}")
    for name, site in (("sound", Site(1e6, 440)), ("threshold", Site(2e5, 370, threshold=Threshold(0.2)))):
        ratios = site.air_ratios(seed + 1000)
        for truth in (CLEAN, CLEAN | {"Org": 8.0}):
            for way, aerosol in (("by default", {}), ("calibrated", {"air_ratios": ratios})):
                runs = [replace(site, organics=one).run(truth, seed, **aerosol) for one in spectra.values()]
                show(f"{name}, Org {truth['Org']}, {way}", runs, truth)


def main(first_seed=0, seeds=4):
    print(f"Seeds {first_seed} to {first_seed + seeds - 1}. Good is unflagged and within 10 % or 0.03 µg/m³.")
    flaws(range(first_seed, first_seed + seeds))
    if "TOFSTREAM_CASES" in os.environ:
        aerosols(measured_spectra(Path(os.environ["TOFSTREAM_CASES"])), first_seed)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
