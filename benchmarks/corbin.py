"""Corbin's Monte Carlo of peak-fitting imprecision (Atmos. Meas. Tech. 8, 4615, section 4), beside our own errors.

python benchmarks/corbin.py
"""

from dataclasses import replace
from itertools import islice

import numpy as np
from workloads import CALIBRANTS, analysis_for, steady

from tofstream.analysis.intake.signal import Signal, read_only_singles
from tofstream.analysis.model.calibrator import Calibrator
from tofstream.station.station import make_station

# Ion, bias and imprecision of its position in ppm, then bias and imprecision of its height in percent.
TABLE_3 = [
    ("C2H3+", 4.6, 9.5, -0.35, 1.06),
    ("C3H7+", -10, 7.5, -0.65, 1.64),
    ("C4H2+", -14, 5.7, -1.06, 2.10),
    ("C5H11+", -15, 5.0, -1.03, 2.46),
    ("C3+", 4.8, 12, -0.51, 1.52),
    ("C2H3O+", -5.9, 8.3, -0.39, 1.36),
    ("CO2+", 6.9, 9.0, -0.12, 1.41),
]
# He gives no width, but C2H3O+ and C3H7+ lie seven times his w apart.
W_PPM = 1e6 * 0.0364 / 43 / 7
# A peak spans "2-3" bins in his section 2.2, and 4 in section 4.1.
POINTS_PER_PEAK = (3, 4)
NOISE_PER_BIN = 0.35


def pika_heights(height, bias_ppm, imprecision_ppm, points, trials=20_000, seed=0):
    """His fit: unweighted, on single points, at a wrong position. `points` of them lie above 1 % of the height."""
    random = np.random.default_rng(seed)
    spacing = 2 * np.sqrt(np.log(100)) / points
    x = spacing * (np.arange(-8, 9) + random.random((trials, 1)))
    data = height * np.exp(-(x**2)) + NOISE_PER_BIN * random.standard_normal(x.shape)
    model = np.exp(-((x - random.normal(bias_ppm, imprecision_ppm, (trials, 1)) / W_PPM) ** 2))
    return (model * data).sum(axis=1) / (model**2).sum(axis=1)


def analytic_against_monte_carlo(separation, counts, position_ppm=20.0, width_percent=2.5, trials=400, seed=0):
    """Our stated error of an ion beside one three times as strong, and its scatter when position and width err."""
    weak = 100 * (1 + separation / 8000)
    rates = dict.fromkeys(CALIBRANTS, 1e7) | {"strong 100.0": 3 * counts, f"weak {weak:.6f}": counts}
    sections = {
        "ions": {"list": list(rates)},
        "calibration": {"ions": CALIBRANTS},
        "uncertainty": {"position_ppm": position_ppm, "width_percent": width_percent, "noise_factor": 1},
    }
    instrument = steady(rates, drift_ppm=lambda seconds: 0.0, pulse_height_spread=0.0, afterglow=0.0)
    [(spectrum, _)] = islice(instrument.run(seed), 1)
    stated = analysis_for(**sections).analyse(spectrum)[-1].ions.sigma[-1]

    # The fit is called directly, since the analysis would calibrate the errors away.
    calibrator = Calibrator(make_station(sections, "generic").method)
    tuning = calibrator.calibrate(Signal(spectrum, read_only_singles(spectrum.samples), 1.0)).tuning
    random, areas = np.random.default_rng(seed), []
    for _ in range(trials):
        power = 4000 / (1 + random.normal(0, width_percent / 100))
        erring = replace(instrument, resolving_power=lambda mz, power=power: np.full_like(mz, power))
        mz = np.array([100, weak]) * (1 + 1e-6 * random.normal(0, position_ppm))
        samples = random.poisson(erring.expected_counts(mz, counts * np.array([3, 1]), instrument.calibration[0]))
        cells = tuning.cells_of(Signal(spectrum, read_only_singles(samples), 1.0))
        fit = tuning.fitter.fit(cells, tuning.learner.noise.over(1.0))
        areas.append(fit.unclipped[tuning.fitter.placed.ion == len(rates) - 1][0])
    return float(stated) / counts, float(np.std(areas)) / counts


def main():
    print(
        "Bias and imprecision of the height, in percent\nion       Corbin       ",
        *(f"{n} points     " for n in POINTS_PER_PEAK),
    )
    for ion, bias, imprecision, his_bias, his in TABLE_3:
        ours = [100 * (pika_heights(1e5, bias, imprecision, points) / 1e5 - 1) for points in POINTS_PER_PEAK]
        print(
            f"{ion:8} {his_bias:5.2f} {his:4.2f}    ",
            *(f"{errors.mean():5.2f} {errors.std():4.2f}   " for errors in ours),
        )
    print("\nImprecision over height, C3H7+ on 3 points")
    for height in 10.0 ** np.arange(6):
        print(f"  height {height:6.0f}: {100 * pika_heights(height, -10, 7.5, 3).std() / height:.2f} %")
    print("\nOur fit at R = 4000, with errors of 20 ppm and 2.5 %: stated error, and Monte Carlo")
    for separation in (1, 2, 3):
        for counts in (1e2, 1e4, 1e6):
            stated, scatter = analytic_against_monte_carlo(separation, counts)
            print(f"  X = {separation}, {counts:7.0f} counts: {100 * stated:5.1f} % {100 * scatter:5.1f} %")


if __name__ == "__main__":
    main()
