"""The whole analysis of one spectrum against what a capable user would write, timed in the same run.

python benchmarks/speed.py
"""

import time
from collections import defaultdict
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.optimize import nnls
from tofstream.analysis.ions import parse_ion
from tofstream.simulator.shapes import area_below
from workloads import analysis_for, holzinger

WARM_UP, TIMED, DISTINCT = 400, 1800, 200


def baseline_for(instrument):
    """For each nominal mass, a basis by numpy.interp and scipy's NNLS. No calibration, baseline or errors."""
    offsets = np.linspace(-2, 3, 501)
    shape = np.gradient(area_below(instrument.shape, offsets), offsets)
    by_mass = defaultdict(list)
    for ion in map(parse_ion, instrument.ions):
        by_mass[round(ion.mz)].append(ion.mz)
        if any(element == "C" for (element, _), _ in ion.atoms):
            by_mass[round(ion.mz) + 1].append(ion.mz + 1.003355)
    groups = [np.array(masses) for masses in by_mass.values()]

    def fit(samples, p1, p2):
        areas = []
        for mz in groups:
            flight = p1 * np.sqrt(mz)
            centre, fwhm = flight + p2, flight / 8000
            bins = np.arange(int((centre - 2 * fwhm).min()), int((centre + 3 * fwhm).max()) + 1)
            basis = np.stack(
                [np.interp((bins - c) / w, offsets, shape, 0, 0) / w for c, w in zip(centre, fwhm, strict=True)], 1
            )
            areas.append(nnls(basis, samples[bins])[0])
        return areas

    return fit


def seconds_for(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def baseline_seconds(instrument, spectrum):
    baseline = baseline_for(instrument)
    return np.median([seconds_for(baseline, spectrum.samples, *instrument.calibration[:2]) for _ in range(21)])


def main():
    instrument, sections = holzinger()
    made = [spectrum for spectrum, _ in islice(instrument.run(), DISTINCT)]
    analysis, baseline = analysis_for(**sections), baseline_for(instrument)
    ours, theirs, copies = [], [], []
    for seq in range(WARM_UP + TIMED):
        # There and back again, so that the drift has no jump. The copy stands for the message just received.
        source = made[abs((seq + DISTINCT - 1) % (2 * DISTINCT - 2) - DISTINCT + 1)]
        spectrum = replace(source, seq=seq, time=float(seq), samples=source.samples.copy())
        ours.append(seconds_for(analysis.analyse, spectrum))
        if seq % 20 == 0:
            copies.append(seconds_for(spectrum.samples.copy))
            theirs.append(seconds_for(baseline, spectrum.samples, *instrument.calibration[:2]))
    reference, typical, mean = np.median(theirs), np.median(ours[WARM_UP:]), np.mean(ours[WARM_UP:])
    print(f"baseline                          {1e3 * reference:7.2f} ms")
    print(f"one copy                          {1e3 * np.median(copies):7.3f} ms")
    print(f"analysis, median                  {1e3 * typical:7.2f} ms  {reference / typical:5.1f} times faster")
    print(f"mean with learning and intervals  {1e3 * mean:7.2f} ms  {reference / mean:5.1f} times faster")


if __name__ == "__main__":
    main()
