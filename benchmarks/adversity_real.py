"""Peaks of known size added to real PTR files, and the same files by four routes that should agree.

A strong peak gets a copy of 30 % of itself, three to five bins to either side. Its right rate is the one in the
untouched file. Each figure is from the interval that holds the most ions.

TOFSTREAM_SAMPLES=folder python benchmarks/adversity_real.py [FILE...] [--only neighbours|routes] [--live] [--verbose]
"""

import argparse
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from adversity import Values
from workloads import analyse, analysis_for

from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import Flag, flag_names
from tofstream.sources.files.tofwerk import TofwerkFile

UNITS = {"bin_width": 2e-10, "single_ion_signal": 2.9}  # for the files that do not state theirs
# Strong single peaks. Three get a neighbour at a time, so that most of the spectrum keeps its true shape.
_COMMON = ("C4H9+", "C5H9+", "C4H9O+")
TARGETS = {
    "Control1.h5": (_COMMON, ("C3H9O2+", "C6H11+", "C5H11+")),
    "Specie-a1.h5": (_COMMON, ("C3H9O2+", "C6H11+", "C5H11+")),
    "ind1-1.h5": (_COMMON, ("C3H9O2+", "C6H7O+", "C10H17+")),
    "V3_15s.h5": (("C3H7O+", "C2H5O2+", "C6H5O2+"), ("C2H5O+", "C3H7O2+", "H9O4+")),
}
OFFSETS_BINS = (-5, -4, -3, 3, 4, 5)
NEIGHBOUR_SHARE = 0.3
_COPIED_BINS = np.arange(-14, 41)  # about the apex
_STRONG_SIGMAS = 10.0
# These files have them whatever is added, so they excuse nothing.
_ALWAYS_ON = Flag.PARTIAL_INTERVAL | Flag.NO_BACKGROUND | Flag.MISSING_INPUT | Flag.UNITS_UNKNOWN


def read(path):
    with TofwerkFile(path) as file:
        return list(file)


def processed(spectra, quantifier="ions", live=False, units=True):
    """With the `ptr` profile. The `ions` quantifier gives rates, with their own flags; `ptr` gives ppb.

    These files' detector loses weak ions, which widens the rates' errors enough to hide any blend. So rates are judged
    with that check off.
    """
    sections = {"species": {"quantifier": quantifier}, "checks": {"natural_isotopes": quantifier == "ptr"}}
    if units and spectra[0].scale is None:
        sections["digitizer"] = UNITS
    analysis = analysis_for("ptr", **sections)
    if not live:
        analysis.preview(spectra)
    return analyse(analysis, spectra)


def fullest_interval(run):
    return max(run.intervals, key=lambda interval: np.nansum(interval.ion_rate) * interval.sample_seconds)


def interval_at(run, time):
    return next(interval for interval in run.intervals if interval.time == time)


def is_flagged(interval):
    return (interval.value_flags != 0) | bool(interval.flags & ~_ALWAYS_ON)


def apex_bin(spectra, calibration, ion):
    """The highest bin of the summed spectra, within five of where the ion should be."""
    p1, p2, p3 = calibration
    near = round(p1 * parse_ion(ion).mz ** p3 + p2) + np.arange(-5, 6)
    return int(near[np.argmax(sum(spectrum.samples[near] for spectrum in spectra))])


def with_neighbours(spectra, apexes, offset_bins):
    changed = []
    for spectrum in spectra:
        samples = spectrum.samples.astype(np.float32)
        for apex in apexes:
            samples[apex + _COPIED_BINS + offset_bins] += NEIGHBOUR_SHARE * spectrum.samples[apex + _COPIED_BINS]
        changed.append(replace(spectrum, samples=samples))
    return changed


def neighbours(spectra, groups, offsets_bins=OFFSETS_BINS, live=False):
    """The rates of the peaks that were given a neighbour, and the ion and offset of each."""
    untouched = processed(spectra, live=live)
    right = fullest_interval(untouched)
    found = []
    cases = []
    for ions in groups:
        apexes = [apex_bin(spectra, untouched.rows[-1].calibration, ion) for ion in ions]
        columns = [untouched.layout.species.index(ion) for ion in ions]
        for offset in offsets_bins:
            interval = interval_at(processed(with_neighbours(spectra, apexes, offset), live=live), right.time)
            flagged = is_flagged(interval)
            found.append(
                Values(right.value[columns], interval.value[columns], interval.sigma[columns], flagged[columns])
            )
            cases += [(ion, offset) for ion in ions]
    return Values.pooled(found), cases


def unflagged_above_five_sigma(spectra, quantifier="ions", live=False):
    """How many of an untouched file's values above five sigma have no flag, and how many there are."""
    interval = fullest_interval(processed(spectra, quantifier, live))
    significant = interval.value > 5 * interval.sigma
    return int(np.sum(significant & ~is_flagged(interval))), int(significant.sum())


def routes(spectra, quantifier):
    """For each other route: its values over those of `process` with units, by ion, and its interval's flags.

    The ions are those above ten sigma whose value has no flag of its own by either route.
    """
    run = processed(spectra, quantifier)
    usual = fullest_interval(run)
    others = {"as live": (True, True)}
    if spectra[0].scale is None:
        others |= {"no units": (False, False), "as live, no units": (True, False)}
    compared = {}
    for name, (live, units) in others.items():
        other = interval_at(processed(spectra, quantifier, live, units), usual.time)
        value = other.value
        if quantifier == "ions" and not units:
            value = value * UNITS["bin_width"] * 1e9 / UNITS["single_ion_signal"]
        usable = (usual.value > _STRONG_SIGMAS * usual.sigma) & (usual.value_flags == 0) & (other.value_flags == 0)
        ratios = {run.layout.species[k]: value[k] / usual.value[k] for k in np.flatnonzero(usable)}
        compared[name] = ratios, other.flags & ~_ALWAYS_ON
    return compared


def neighbours_line(name, values):
    close = values.error <= 0.1 * values.truth
    return (
        f"{name:13} {values.truth.size:3} peaks: {values.silent(0.05, 3).sum()} unflagged and off by over 5 % and three"
        f" sigma; {close.mean():.0%} within 10 %; {np.mean(close & values.trusted):.0%} also unflagged;"
        f" {np.mean(~values.trusted):.0%} flagged"
    )


def print_neighbours(files, live, verbose):
    print("Peaks with a neighbour")
    found = []
    for name, spectra in files.items():
        values, cases = neighbours(spectra, TARGETS[name], live=live)
        found.append(values)
        print(neighbours_line(name, values), flush=True)
        if not verbose:
            continue
        verdicts = np.select([values.silent(0.05, 3), ~values.trusted], ["SILENT", "flagged"], "")
        for k, (ion, offset) in enumerate(cases):
            error = values.value[k] / values.truth[k] - 1
            sigma = values.sigma[k] / values.truth[k]
            print(f"    {ion:9} {offset:+} bins: {error:+6.1%} ± {sigma:.1%} {verdicts[k]}")
    print(neighbours_line("together", Values.pooled(found)))

    print("\nUntouched files: unflagged among the values above five sigma")
    for name, spectra in files.items():
        for quantifier, quantity in (("ions", "rates"), ("ptr", "ppb")):
            unflagged, significant = unflagged_above_five_sigma(spectra, quantifier, live)
            if significant:
                print(f"{name:13} {quantity:5} {unflagged} of {significant}, {unflagged / significant:.0%}")
            else:
                print(f"{name:13} {quantity:5} none is above five sigma")


def print_routes(files, verbose):
    print("\nStrong, unflagged ions against `process` with units")
    for name, spectra in files.items():
        for quantifier, quantity in (("ions", "rates"), ("ptr", "ppb")):
            for route, (ratios, flags) in routes(spectra, quantifier).items():
                start = f"{name:13} {quantity:5} {route:17}"
                if not ratios:
                    print(start, "no ion to compare")
                    continue
                differences = np.abs(np.array(list(ratios.values())) - 1)
                print(
                    f"{start} {len(ratios):3} ions differ by {np.median(differences):5.1%} in the median,"
                    f" {differences.max():5.1%} at most",
                    *flag_names(flags),
                )
                if verbose:
                    print("   ", ", ".join(f"{ion} {ratio - 1:+.1%}" for ion, ratio in ratios.items()))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", metavar="FILE", help=f"by default each of: {', '.join(TARGETS)}")
    parser.add_argument("--only", choices=["neighbours", "routes"])
    parser.add_argument("--live", action="store_true", help="fit the neighbours without a preview")
    parser.add_argument("--verbose", action="store_true", help="list each peak")
    options = parser.parse_args()
    if "TOFSTREAM_SAMPLES" not in os.environ:
        parser.error("set TOFSTREAM_SAMPLES to the folder of real instrument files")
    for name in options.files:
        if name not in TARGETS:
            parser.error(f"there is no study of {name!r}; choose among {', '.join(TARGETS)}")

    files = {name: read(Path(os.environ["TOFSTREAM_SAMPLES"]) / name) for name in options.files or TARGETS}
    if options.only != "routes":
        print_neighbours(files, options.live, options.verbose)
    if options.only != "neighbours":
        print_routes(files, options.verbose)


if __name__ == "__main__":
    main()
