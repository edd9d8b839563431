"""How many peaks `discover` names, and how many of the names are right, for chemical ionisation with anions.

python benchmarks/formulas.py
"""

from itertools import islice

import numpy as np
from ptr_and_particles import discovered
from workloads import steady

from tofstream.analysis.vocabulary.ions import parse_ion

SOURCES = {
    "iodide": {"I-": 1e6, "IH2O-": 3e5, "I2-": 2e3, "I3-": 4e3, "NO3-": 4e3, "IHNO3-": 1e4, "ICH2O2-": 2e4},
    "nitrate": {"NO3-": 3e4, "HN2O6-": 1.5e4, "H2N3O9-": 1e3, "H2NO4-": 1e3, "HSO4-": 50, "H2NO7S-": 30},
}
ADDUCTS = {"iodide": "I", "nitrate": "NO3"}
RESOLVING_POWERS = {"iodide": 5500.0, "nitrate": 8000.0}
DECADES = {"iodide": (-0.5, 3.0), "nitrate": (-1.2, 1.3)}  # of ions/s


def random_air(profile, random, odd_share, count=115):
    """Oxidised organics. `odd_share` of them have sulphur, two nitrogens, an unpaired electron, or a halogen."""
    rates = dict(SOURCES[profile])
    taken = {parse_ion(label).identity for label in rates}
    while len(rates) < count + len(SOURCES[profile]):
        c = random.integers(2, 21)
        n = int(random.random() < 0.25)
        h = 2 * c + 2 + n - 2 * random.integers(0, c // 2 + 2)
        more = ""
        if random.random() < odd_share:
            more, h = [("S", h), ("N", h + 1), ("", h - 1), ("Cl", h - 1), ("F3", h - 3)][random.integers(5)]
        is_adduct = random.random() < 0.85
        if h < 2:
            continue
        oxygens = random.integers(2, min(c + 3, 15) + 1)
        label = f"C{c}H{h - (not is_adduct)}{'N' * n}O{oxygens}{more}{ADDUCTS[profile] * is_adduct}-"
        if parse_ion(label).identity not in taken and parse_ion(label).mz < 640:
            taken.add(parse_ion(label).identity)
            rates[label] = 10 ** random.uniform(*DECADES[profile])
    return rates


def score(peaks, true_labels):
    """The share of the names that are right, and the share of the true ions that have their name."""
    true = {parse_ion(label).identity for label in true_labels}
    is_right = [parse_ion(label).identity in true for label in peaks if not label.startswith("unknown")]
    return np.mean(is_right), np.sum(is_right) / len(true)


def naming(profile, seed, odd_share=0.0, **changes):
    """On four minutes of spectra."""
    rates = random_air(profile, np.random.default_rng(seed), odd_share)
    power = RESOLVING_POWERS[profile]
    defaults = {"duration": 20.0, "polarity": "-", "baseline_per_bin_second": 0.002, "drift_ppm": lambda seconds: 0.0}
    instrument = steady(rates, power, bins=round(25 * power), highest_mz=660, **(defaults | changes))
    spectra = [spectrum for spectrum, _ in islice(instrument.run(seed), 12)]
    return score([peak.label for peak in discovered([spectra], profile)], rates)


def main():
    for profile in SOURCES:
        for words, changes in (
            ("CHO and CHON", {}),
            ("a fifth odd", {"odd_share": 0.2}),
            ("fronted and drifting", {"shape": "fronted", "drift_ppm": lambda seconds: 30 * np.sin(seconds / 100)}),
        ):
            right, named = np.array([naming(profile, seed, **changes) for seed in range(100, 108)]).T
            print(
                f"{profile}, {words}: {right.mean():.1%} of the names are right (worst of 8 seeds {right.min():.1%}); "
                f"{named.mean():.0%} of the ions are named (worst {named.min():.0%})"
            )


if __name__ == "__main__":
    main()
