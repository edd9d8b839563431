"""Sea spray with the flaws of a real laser instrument, and particles that must not calibrate.

The pool is `sea-spray`, with `fewest_references = 3` and no threshold or tolerance. A particle holds a reference whose
peak is 20 counts high, about six times the noise. It is calibrated wrongly if either polarity's axis is 0.1 Th off at
any reference that it holds. The chlorine ratio is that of single particles whose 37Cl- is 100 counts high.

python benchmarks/particle_flaws/real_particles.py [PARTICLES [SEED]]
"""

import sys
from unittest.mock import patch

import numpy as np
from workloads import analysis_for, simulate

from tofstream.analysis.particles.particle import ParticleReader
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import Flag, IonFlag
from tofstream.simulator.sea_spray import CHLORINE_RATIO, SEA_SPRAY, SeaSprayInstrument

HELD_COUNTS = 20
WRONG_TH = 0.1
SPARSE = {ion: (usual / 4, share if share == 1 else share / 2) for ion, (usual, share) in SEA_SPRAY.items()}
ORGANIC = dict.fromkeys(
    [
        *("C2H3+", "C2H5+", "C3H+", "C3H3+", "C3H5+", "C2H3O+", "C4H3+", "C4H7+", "C5H3+", "C6H5+", "C6H9+", "C6H11+"),
        *("C7H7+", "C9H7+", "O-", "HO-", "C2-", "C2H-", "C2H2-", "C3-", "C3H-", "C2H2O-", "CHO2-", "NO2-", "C2H3O2-"),
        *("NO3-", "HSO4-"),
    ],
    (300, 0.8),
)
VARIANTS = {
    "as described": {},
    **{f"axis: {form}": {"axis_error": form} for form in ("offset", "stretch", "delay")},
    **{f"shape: {shape}": {"shape": shape} for shape in ("gaussian", "fronted", "lorentzian-wings", "ringing")},
    "8000 bins": {"bins": 8000},
    "60,000 bins, 10 counts an ion": {"bins": 60_000, "counts_per_ion": 10.0},
    "even axis": {"even_axis": True, "bins": 13_000},
    "widths as the root of m/z": {"width_exponent": 0.5},
    "correlated noise, sloping baseline": {"noise_bins": 5, "baseline_swell": 30.0},
    "rippled ceiling": {"ceiling_ripple": 20.0},
    "peaks jitter by 0.015 Th": {"peak_jitter_th": 0.015},
    "20 stray peaks": {"strays": 20},
    "weak and sparse": {"composition": SPARSE},
    "with organic ions": {"composition": dict.fromkeys(ORGANIC, (100, 0.6)) | dict(SEA_SPRAY)},
}
DECOYS = {
    "noise": {"composition": {}, "strays": 0},
    "correlated noise": {"composition": {}, "strays": 0, "noise_bins": 5},
    "10 stray peaks": {"composition": {}, "strays": 10},
    "40 stray peaks": {"composition": {}, "strays": 40},
    "organic ions": {"composition": ORGANIC},
}


def analysed(instrument, count, seed, **particles):
    """The run, with `lines` as (particle, polarity): a row reports the calibration of the positive spectrum only."""
    lines, calibrate = [], ParticleReader._calibrate

    def noting(*arguments):
        calibrated = calibrate(*arguments)
        lines.append((calibrated.line.slope, calibrated.line.intercept) if calibrated else (np.nan, np.nan))
        return calibrated

    analysis = analysis_for("spams", particles={"pool": "sea-spray", "fewest_references": 3} | particles)
    with patch.object(ParticleReader, "_calibrate", noting):
        run = simulate(analysis, instrument, count, seed)
    run.lines = np.reshape(lines, (count, 2, 2))
    return run


def sea_spray(count=300, seed=0, **changes):
    instrument = SeaSprayInstrument(**changes)
    run = analysed(instrument, count, seed)

    def truth(labels, quantity):
        places = [instrument.ions.index(label) for label in labels]
        return np.array([getattr(shot, quantity)[places] for shot in run.truths])

    def ours(labels, quantity):
        return np.array([run.column(label, quantity) for label in labels]).T

    references = run.layout.calibrants
    polarity = np.array([int(parse_ion(label).charge < 0) for label in references])
    is_held = truth(references, "height") >= HELD_COUNTS
    holds_three = np.all([is_held[:, polarity == side].sum(axis=1) >= 3 for side in (0, 1)], axis=0)
    is_calibrated = run.flags & Flag.NO_CALIBRATION == 0
    slope, intercept = np.moveaxis(run.lines[:, polarity], 2, 0)
    error_th = np.abs(slope * truth(references, "coarse_mz") + intercept - run.layout.calibrant_mz)
    is_wrong = (is_held & (error_th > WRONG_TH)).any(axis=1)

    listed = [label for label in instrument.ions if label in run.layout.ions]
    flags = ours(listed, "flags").astype(int)
    is_flagged = flags & IonFlag.SATURATED > 0
    is_measured = flags & IonFlag.NOT_MEASURED == 0
    is_lone = np.isin(listed, ["Na+", "Cl-", "[37Cl]-", "Na2Cl+", "NaCl2-"])
    is_low = truth(listed, "height") < 0.8 * instrument.ceiling
    area = truth(listed, "area")
    # A window of three widths leaves a tailed peak's last few per cent out, alike for all ions.
    is_far_off = np.abs(ours(listed, "rate") - area) > 4 * ours(listed, "sigma") + 0.15 * area

    chlorine = ["Cl-", "[37Cl]-"]
    light, heavy = ours(chlorine, "rate").T
    is_unclipped = (ours(chlorine, "flags").astype(int) & IonFlag.SATURATED == 0).all(axis=1)
    counted = is_calibrated & is_unclipped & (truth(chlorine, "height")[:, 1] >= 100)
    ratio = heavy[counted] / light[counted] / CHLORINE_RATIO
    return {
        "hold three": holds_three.mean(),
        "calibrated": is_calibrated[holds_three].mean(),
        "wrongly": is_wrong[is_calibrated].mean(),
        "poor": (run.flags & Flag.CALIBRATION_POOR > 0)[is_calibrated].mean(),
        "37Cl/35Cl over nature": np.median(ratio),
        "within 15 %": (np.abs(ratio - 1) < 0.15).mean(),
        "clipped and flagged": is_flagged[truth(listed, "is_clipped") & is_measured].mean(),
        "flagged in vain": is_flagged[is_low & is_measured & is_lone].mean(),
        "far off with no flag": is_far_off[flags == 0].mean(),
    }


def decoys(count=300, seed=0, **changes):
    """The shares of the particles, and of their single spectra, that calibrate although they hold no reference."""
    is_calibrated = np.isfinite(analysed(SeaSprayInstrument(**changes), count, seed).lines[:, :, 0])
    return {"particles": is_calibrated.all(axis=1).mean(), "spectra": is_calibrated.mean()}


def main(count=500, seed=0):
    for study, cases in ((sea_spray, VARIANTS), (decoys, DECOYS)):
        for k, (title, changes) in enumerate(cases.items()):
            figures = study(count, seed + k, **changes)
            print(f"{study.__name__}, {title}:", ", ".join(f"{name} {value:.3f}" for name, value in figures.items()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
