"""Dead time, unknown peaks and single particles.

TOFSTREAM_SAMPLES=folder python benchmarks/ptr_and_particles.py
"""

import os
from itertools import islice
from pathlib import Path

import numpy as np
from workloads import CALIBRANTS, analysis_for, ptr_formulas, simulate, steady

from tofstream.analysis.discovery.unified_list import unify
from tofstream.analysis.intake.signal import make_signal
from tofstream.analysis.peak_lists import peak_lists
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import Spectrum
from tofstream.analysis.vocabulary.settings import DigitizerSettings
from tofstream.simulator.particles import CLASSES, ParticleInstrument
from tofstream.sources.files.tofwerk import TofwerkFile
from tofstream.station.station import make_station


def counted(ions_per_extraction, extractions=200_000, seed=0):
    """A counter, ion by ion: 0.1 ns bins, dead for 1.3 ns after any ion and for 15 ns after a counted one."""
    random, x = np.random.default_rng(seed), np.arange(300)
    profile = np.exp(-0.5 * ((x - 150) / 8) ** 2)
    counts, arrived = np.zeros(x.size), 0
    last_ion, last_count = np.full((2, extractions), -1000)
    for i, mean in enumerate(ions_per_extraction * profile / profile.sum()):
        ions = random.poisson(mean, extractions) if mean > 1e-9 else np.zeros(extractions, int)
        seen = (ions > 0) & (i - last_ion > 13) & (i - last_count > 150)
        counts[i], arrived = seen.sum(), arrived + ions.sum()
        last_ion[ions > 0], last_count[seen] = i, i
    return Spectrum("counter", 0, 0.0, 1.0, counts, bin_width=1e-10, extractions=extractions), arrived


def dead_time_recovery(ions_per_extraction):
    """What was counted, and what the correction makes of it, over what arrived."""
    spectrum, arrived = counted(ions_per_extraction)
    return spectrum.samples.sum() / arrived, make_signal(
        spectrum, DigitizerSettings(counting=True)
    ).samples.sum() / arrived


def discovered(spectra_of_each_file, profile="ptr", **sections):
    method, lists = make_station(sections, profile).method, []
    for spectra in spectra_of_each_file:
        lists += peak_lists(method, spectra.copy)
    return unify(lists, method)


def discovery(shape, seed=0, files=2, spectra=20):
    """250 formulas drawn at random, no two within a width, from under the noise to 10,000 times above it."""
    random, rates = np.random.default_rng(seed), dict.fromkeys(CALIBRANTS, 1e5)
    for label in ptr_formulas(2000, random, 200):
        if len(rates) < 255 and all(abs(parse_ion(label).mz / parse_ion(other).mz - 1) > 1 / 4000 for other in rates):
            rates[label] = 10 ** random.uniform(0, 4)
    instrument = steady(rates, bins=100_000, shape=shape, baseline_per_bin_second=0.05)
    runs = [[spectrum for spectrum, _ in islice(instrument.run(seed + k), spectra)] for k in range(files)]
    peaks = discovered(runs, calibration={"ions": CALIBRANTS}, ions={"list": CALIBRANTS})

    # The noise under an ion is that of all else within a width of it in one file: baseline, tails and isotopes.
    mz, truth = np.array([parse_ion(label).mz for label in rates]), spectra * np.array(list(rates.values()))
    p1, p2, _ = instrument.calibration
    everything = np.append(0, np.cumsum(spectra * instrument.expected_spectrum(instrument.contents(0), p1)))
    low, high = (np.round(p1 * np.sqrt(mz * (1 + side / 4000)) + p2).astype(int) for side in (-1, 1))
    clear = truth > 10 * 1.2 * np.sqrt(everything[high + 1] - everything[low])
    miss = np.abs(np.array([peak.mz for peak in peaks])[:, None] / mz - 1) * 4000
    named = [
        (peak.label, list(rates)[k])
        for peak, k in zip(peaks, miss.argmin(axis=1), strict=True)
        if not peak.label.startswith("unk")
    ]
    return {
        "ions ten times above the noise": clear.sum(),
        "found": (miss.min(axis=0) < 0.35)[clear].mean(),
        "false": (miss.min(axis=1) > 0.5).mean(),
        "named": len(named) / len(peaks),
        "named rightly": np.mean([parse_ion(ours).identity == parse_ion(true).identity for ours, true in named]),
    }


def particles(count=600, seed=0):
    run = simulate(analysis_for("spams"), ParticleInstrument(), count, seed)
    good = run.flags == 0
    residual_th = np.array([row.calibrant_residual_ppm for row in run.rows])[good] * 1e-6 * run.layout.calibrant_mz
    true = np.array([[truth.moment.species[name] for name in CLASSES] for truth in run.truths]).argmax(axis=1)
    found = np.array([row.category for row in run.rows])
    classes = [name for name in set(found) if name.startswith("class")]
    ions = ParticleInstrument.ions
    areas = {
        ion: np.array([truth.moment.rates[ions.index(ion)] for truth in run.truths])[good]
        for ion in ("[41K]+", "C3H5+")
    }
    return {
        "calibrated": good.mean(),
        "deviation before": np.mean([truth.moment.species["coarse error"] for truth in run.truths]),
        "deviation after": np.nanmean(np.abs(residual_th)),
        "classes": len(classes),
        "rightly classed": sum(np.bincount(true[found == name]).max() for name in classes) / good.sum(),
        **{f"{ion} against its truth": np.corrcoef(run.column(ion)[good], area)[0, 1] for ion, area in areas.items()},
    }


def main():
    samples = Path(os.environ["TOFSTREAM_SAMPLES"])
    for ions in (0.1, 0.5, 1.0, 1.5):
        print("{} ions an extraction: counted {:.3f}, corrected {:.4f}".format(ions, *dead_time_recovery(ions)))
    with TofwerkFile(samples / "ind1-1.h5") as file:
        print("ind1-1.h5 at m/z 63:", *(peak for peak in discovered([list(file)]) if round(peak.mz) == 63), sep="\n  ")
    for shape in ("gaussian", "tailed", "fronted", "ringing"):
        print(f"discovery, {shape}:", ", ".join(f"{name} {value:.3g}" for name, value in discovery(shape).items()))
    print("particles:", ", ".join(f"{name} {value:.4g}" for name, value in particles().items()))


if __name__ == "__main__":
    main()
