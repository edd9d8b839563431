"""Cold starts on real files, and on spectra that must not lock.

TOFSTREAM_SAMPLES=folder python benchmarks/real_files.py
"""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d
from workloads import analyse, analysis_for

from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import CalibrationHint, Flag, Spectrum
from tofstream.sources.files.tofwerk import TofwerkFile

ICP_CALIBRANTS = ["H2O+", "N2+", "[36Ar]+", "ArO+", "Ar2+", "[208Pb]+"]
# Ions that are no calibrants, and that these files show as single peaks.
_HEADSPACE = ["C5H5+", "C5H7+", "C5H11+", "C3H7O2+", "C3H9O2+", "C6H11+", "C6H13+", "C4H9O2+"]
FILES = {
    "V3_15s.h5": ("ptr", ["C3H7O2+", "C6H5O2+", "C2H3O+"]),
    "Control1.h5": ("ptr", _HEADSPACE),
    "Specie-a1.h5": ("ptr", _HEADSPACE),
    "ind1-1.h5": ("ptr", ["C5H7+", "C3H7O2+", "C3H9O2+", "C6H7+", "C6H11+", "C4H9O2+", "C6H7O+"]),
    "tofwerk_au_50nm.h5": (
        "generic",
        ["H3O+", "N2H+", "NO+", "CO2+", "ArN+", "[121Sb]+", "Au+", "[206Pb]+", "[207Pb]+"],
    ),
}


def without_hint(spectrum):
    return replace(spectrum, hint=None)


def with_shifted_hint(spectrum):
    p1, p2, *rest = spectrum.hint.parameters
    return replace(spectrum, hint=CalibrationHint(spectrum.hint.mode, (p1, p2 + 12_000, *rest)))


def apex_error_ppm(spectra, rows, mz):
    """Where the raw spectra's apex lies on the archived calibrations. It uses nothing of the fit."""
    offsets_ppm = np.arange(-400.0, 401.0)
    total = np.zeros(offsets_ppm.size)
    for spectrum, row in zip(spectra, rows, strict=True):
        p1, p2, p3 = row.calibration
        total += np.interp(
            p1 * (mz * (1 + 1e-6 * offsets_ppm)) ** p3 + p2, np.arange(spectrum.samples.size), spectrum.samples
        )
    return offsets_ppm[gaussian_filter1d(total, 25).argmax()]


def cold_start(path, change):
    """The share of rows that have a calibration, and the median distance of isolated ions from their true m/z."""
    profile, isolated = FILES[path.name]
    with TofwerkFile(path) as file:
        spectra = [change(spectrum) for spectrum in file]
    analysis = analysis_for(profile, **({"calibration": {"ions": ICP_CALIBRANTS}} if profile == "generic" else {}))
    analysis.preview(spectra)
    run = analyse(analysis, spectra)
    errors = [abs(apex_error_ppm(spectra, run.rows, parse_ion(ion).mz)) for ion in isolated]
    return float(np.mean(run.flags & Flag.NO_CALIBRATION == 0)), float(np.median(errors))


def ionless_samples(kind, random, bins):
    x = np.arange(bins)
    samples = random.poisson(10 ** random.uniform(-2, 2), bins).astype(float)
    pulses = {
        "scattered pulses": random.uniform(0, bins, random.integers(3, 80)),
        "periodic pulses": np.arange(15, bins, random.uniform(60, 2000)),
    }
    for place in pulses.get(kind, ()):
        near = slice(max(int(place) - 40, 0), int(place) + 40)
        samples[near] += 10 ** random.uniform(2, 5) * np.exp(-0.5 * ((x[near] - place) / 2.5) ** 2)
    return {"electronic noise": random.normal(3, 2, bins), "empty": np.zeros(bins)}.get(kind, samples).astype(
        np.float32
    )


IONLESS_KINDS = ("counting noise", "electronic noise", "empty", "scattered pulses", "periodic pulses")


def false_locks(kind, spectra, fresh_every=1, seed=0):
    """How many spectra without ions get a calibration. Half of the starts have a plausible hint."""
    random, locks = np.random.default_rng(seed), 0
    for seq in range(spectra):
        if seq % fresh_every == 0:
            profile, p1, bins = [("acsm", 1150.0, 16_000), ("ptr", 3000.0, 60_000), ("generic", 2800.0, 42_000)][
                random.integers(3)
            ]
            analysis, hint = analysis_for(profile), CalibrationHint(0, (p1, -700.0)) if random.random() < 0.5 else None
        rows = analysis.analyse(Spectrum("noise", seq, float(seq), 1.0, ionless_samples(kind, random, bins), hint=hint))
        locks += any(np.isfinite(getattr(row, "calibration", np.nan)).any() for row in rows)
    return locks


def main():
    for name in FILES if "TOFSTREAM_SAMPLES" in os.environ else ():
        for change in (without_hint, with_shifted_hint):
            locked, error_ppm = cold_start(Path(os.environ["TOFSTREAM_SAMPLES"]) / name, change)
            print(f"{name:20} {change.__name__:18} {locked:.0%} of rows calibrated, median {error_ppm:.0f} ppm")
    for kind in IONLESS_KINDS:
        print(f"{kind:18} {false_locks(kind, 1000)} of 1000 cold starts lock")


if __name__ == "__main__":
    main()
