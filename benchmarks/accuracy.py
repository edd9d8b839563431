"""Fitted areas against simulated truth, with the peak shape learned and under drift.

python benchmarks/accuracy.py
"""

from dataclasses import replace

import numpy as np
from workloads import CALIBRANTS, analysis_for, simulate, steady

from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.simulator.aerosol import AIR_BEAM, VACUUM, acsm
from tofstream.simulator.shapes import SHAPES

# Ion, its interferences with the nearest first, and the largest ratio at which Timonen's Table 4 promises 25 %.
TIMONEN_TABLE_4 = [
    ("NO+", ["CH2O+", "C2H6+"], 3),
    ("NO2+", ["CH2O2+", "C2H6O+"], 3),
    ("SO+", ["C4+", "CH4O2+"], 5),
    ("SO2+", ["C5H4+"], 6),
    ("SO3+", ["C5H4O+", "C6H8+"], 6),
    ("HSO3+", ["C5H5O+", "C6H9+"], 6),
    ("H2SO4+", ["C5H6O2+", "C6H10O+", "C7H14+"], 5),
    ("NaCl+", ["C2H2O2+", "C3H6O+", "C4H10+"], 5),
    ("Na[37Cl]+", ["C5+", "C2H4O2+", "C3H8O+"], 5),
    ("FeCl2+", ["C5H2O4+", "C6H6O3+", "C10H6+"], 6),
    ("FeCl[37Cl]+", ["C4O5+", "C6H8O3+", "C10H8+"], 6),
    ("HSO2+", ["C4HO+", "C5H5+"], 4),
    ("CH2SO2+", ["C5H2O+", "C6H6+"], 4),
    ("CH3SO2+", ["C5H3O+", "C6H7+"], 4),
]


def drift_error_ppm(spectra=1200, seed=0):
    """The rms error at m/z 30 of 1 s ACSM spectra that drift by 200 ppm, over every row that has a calibration."""
    instrument = replace(acsm(), drift_ppm=lambda seconds: 200 * seconds / spectra)
    error = simulate(analysis_for("acsm"), instrument, spectra, seed).calibration_error_ppm(30.0)
    return float(np.sqrt(np.nanmean(error**2)))


def cramer_rao(instrument, mz, areas):
    """The bound for each area, with the positions, shape and baseline known."""
    clean = replace(instrument, baseline_per_bin_second=0.0, afterglow=0.0)
    p1 = instrument.calibration[0]
    columns = np.array([clean.expected_counts(mz[[k]], np.ones(1), p1) for k in range(mz.size)])
    variance = instrument.expected_counts(mz, areas, p1) * (1 + instrument.pulse_height_spread**2)
    return np.sqrt(np.diag(np.linalg.inv(columns / variance @ columns.T)))


def crowded_spectrum(shape, spectra=500, seed=0):
    """120 ions from 100 to 100,000 counts at R = 4000: 30 alone, and 45 pairs 1 to 3 half-widths apart."""
    random = np.random.default_rng(seed)
    masses = []
    for k, nominal in enumerate(
        np.sort(random.choice(np.setdiff1d(np.arange(40, 200), [59, 60, 61, 93, 94]), 75, replace=False))
    ):
        masses.append(nominal * (1 + random.uniform(2e-4, 9e-4)))
        if k % 5 < 3:
            masses.append(masses[-1] * (1 + (1.0, 1.5, 2.0, 3.0)[k % 4] / 8000))
    labels = [f"ion {mz:.6f}" for mz in masses]
    truth = 10 ** random.uniform(2, 5, len(labels))
    rates = dict(zip(labels, truth, strict=True)) | dict.fromkeys(CALIBRANTS, 1e5)
    instrument = steady(rates, bins=100_000, shape=shape, baseline_per_bin_second=0.05)
    run = simulate(analysis_for(ions={"list": labels}, calibration={"ions": CALIBRANTS}), instrument, spectra, seed)
    good = run.flags == 0
    rate, sigma = run.ions()[good], run.ions("sigma")[good]
    over_bound = rate.std(axis=0) / cramer_rao(instrument, np.array([parse_ion(label).mz for label in labels]), truth)
    return {
        "good rows": good.mean(),
        "median bias": np.median(np.abs(rate.mean(axis=0) / truth - 1)),
        "scatter over bound, 90th percentile": np.quantile(over_bound, 0.9),
        "coverage": np.mean(np.abs(rate - truth) < 1.96 * sigma),
    }


def timonen_table(shape, intervals=6, seed=0):
    """The rms relative error of 10-minute values, for 50 ions/s beside the nearest interference at Timonen's ratio."""
    rates = {ion: AIR_BEAM.get(ion, 0.0) + VACUUM.get(ion, 0.0) for ion in AIR_BEAM | VACUUM}
    for ion, interferences, ratio in TIMONEN_TABLE_4:
        rates |= {ion: 50.0} | dict.fromkeys(interferences, 50.0) | {interferences[0]: 50.0 * ratio}
    instrument = steady(
        rates, 500.0, 16_000, shape=shape, duration=10.0, drift_ppm=lambda seconds: 100 * np.sin(seconds / 1000)
    )
    analysis = analysis_for("acsm", ions={"list": list(rates)}, species={"quantifier": "ions"})
    run = simulate(analysis, instrument, 60 * intervals, seed)
    values = np.array([interval.value for interval in run.intervals])
    return {
        ion: float(np.sqrt(np.mean((values[:, run.layout.ions.index(ion)] / 50 - 1) ** 2)))
        for ion, _, _ in TIMONEN_TABLE_4
    }


def absent_ion(shape, intervals=20, seed=0):
    """An absent ion one half-width from 10,000 ions/s: interval values over their errors, and the mean of the rows."""
    rates = dict.fromkeys(CALIBRANTS, 1e5) | {"strong 100.000": 1e4, "absent 100.0125": 0.0}
    analysis = analysis_for(ions={"list": list(rates)}, calibration={"ions": CALIBRANTS}, species={"interval": 30})
    run = simulate(analysis, steady(rates, shape=shape), 30 * intervals, seed)
    values, sigmas = np.array([(interval.value[-1], interval.sigma[-1]) for interval in run.intervals]).T
    return {
        "mean of intervals": values.mean(),
        "error of one": sigmas.mean(),
        "largest z": np.abs(values / sigmas).max(),
        "mean of clipped rows": np.nanmean(run.ions()[:, -1]),
    }


def main():
    print(f"calibration at m/z 30 under 200 ppm of drift: {drift_error_ppm():.2f} ppm rms")
    for study in (crowded_spectrum, timonen_table, absent_ion):
        print(f"\n{study.__doc__}")
        for shape in SHAPES:
            print(f"  {shape:17}", ", ".join(f"{name} {value:.3g}" for name, value in study(shape).items()))


if __name__ == "__main__":
    main()
