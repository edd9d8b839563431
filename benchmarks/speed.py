"""The whole analysis of one spectrum, against what a capable user would write and against one copy.

The baseline builds a basis for each nominal mass with numpy.interp, and calls scipy's NNLS; it does no calibration,
baseline or errors. Every spectrum has new noise and drift, and lasts 1 s, so the mean holds the learning, the
intervals and the search for unknown peaks at their usual rates. A shared machine changes its pace, so all that is
compared takes turns in short batches: the three, and a workload with its larger ones. Memory is the most that was
allocated from the cold start until the first search.

python benchmarks/speed.py [WORKLOAD...]
"""

import sys
import time
import tracemalloc
from collections import defaultdict
from dataclasses import replace
from itertools import groupby, islice

import numpy as np
from scipy.optimize import nnls
from workloads import acsm_workload, analysis_for, holzinger, there_and_back, with_guests

from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.simulator.shapes import area_below
from tofstream.station.warm_up import analyse_a_few_spectra

WARM_UP, LEARNING_PERIOD, BATCH, DRIFTS = 100, 600, 20, 12
WORKLOADS = {
    "holzinger": holzinger,
    "holzinger-bins": lambda: holzinger(bins=6_000_000),
    "holzinger-ions": lambda: holzinger(ions=8430),
    "guests": lambda: with_guests(30),
    "guests-more": lambda: with_guests(600),
    "acsm": acsm_workload,
    "acsm-bins": lambda: acsm_workload(times_the_bins=10),
    "acsm-ions": lambda: acsm_workload(times_the_ions=10),
}


def baseline_for(instrument, labels):
    offsets = np.linspace(-2, 3, 501)
    shape = np.gradient(area_below(instrument.shape, offsets), offsets)
    by_mass = defaultdict(list)
    for ion in map(parse_ion, labels):
        by_mass[round(ion.mz)].append(ion.mz)
        if any(element == "C" for (element, _), _ in ion.atoms):
            by_mass[round(ion.mz) + 1].append(ion.mz + 1.003355)
    groups = [(mz := np.array(masses), 2 * instrument.resolving_power(mz)) for masses in by_mass.values()]
    p1, p2, _ = instrument.calibration

    def fit(samples):
        areas = []
        for mz, flight_over_width in groups:
            flight = p1 * np.sqrt(mz)
            centre, fwhm = flight + p2, flight / flight_over_width
            bins = np.arange(int((centre - 2 * fwhm).min()), int((centre + 3 * fwhm).max()) + 1)
            basis = np.stack(
                [np.interp((bins - c) / w, offsets, shape, 0, 0) / w for c, w in zip(centre, fwhm, strict=True)], 1
            )
            areas.append(nnls(basis, samples[bins], maxiter=100 * mz.size)[0])
        return areas

    return fit


def seconds_for(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def baseline_seconds(instrument, spectrum):
    baseline = baseline_for(instrument, instrument.ions)
    return np.median([seconds_for(baseline, spectrum.samples) for _ in range(21)])


def with_new_noise(instrument):
    """The expected counts take far longer to compute than their noise, so a few drifts serve over and over."""
    made, random = list(islice(instrument.run(), 2, 2 + DRIFTS)), np.random.default_rng(0)
    expected = [
        replace(one, samples=instrument.expected_spectrum(truth.moment, truth.calibration[0])) for one, truth in made
    ]
    return (replace(one, samples=instrument.detect(one.samples, 0.0, random)) for one in there_and_back(expected))


def warmed_up(sections, spectra):
    """Returns the analysis, and the most bytes that it took."""
    first, most_bytes = next(spectra), 0
    tracemalloc.start()
    analysis = analysis_for(**sections)
    for k in range(WARM_UP):
        spectrum = next(spectra) if k else first
        tracemalloc.reset_peak()
        analysis.analyse(spectrum)
        most_bytes = max(most_bytes, tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    return analysis, most_bytes


class Trial:
    def __init__(self, name):
        instrument, sections = WORKLOADS[name]()
        self.title = f"{name:15} {instrument.bins:8} {len(sections['ions']['list']):5}"
        self.spectra = with_new_noise(instrument)
        self.analysis, self.most_bytes = warmed_up(sections, self.spectra)
        self.baseline = baseline_for(instrument, self.analysis.layout.ions)
        self.ours, self.theirs, self.copies = [], [], []

    def time_a_batch(self):
        batch = list(islice(self.spectra, BATCH))
        self.ours += [seconds_for(self.analysis.analyse, spectrum) for spectrum in batch]
        self.theirs.append(seconds_for(self.baseline, batch[0].samples))
        # Or the analysis, which keeps the latest spectrum, would be timed giving a whole batch's memory back.
        self.last_batch = batch
        self.copies.append(min(seconds_for(np.copyto, batch[1].samples, batch[0].samples) for _ in range(5)))

    def row(self, first):
        latest = self.analysis.latest_spectra["sample"].own
        assert latest is not None, "it never locked"
        guests = latest.fitter.model.guests.mz.size
        baseline, copy, mean = (1e3 * np.mean(seconds) for seconds in (self.theirs, self.copies, self.ours))
        times = f"{baseline:12.1f} {copy:8.3f} {1e3 * np.median(self.ours):10.2f} {mean:8.2f}"
        ratios = f"{baseline / mean:13.1f} {mean / copy:7.1f} {np.mean(self.ours) / np.mean(first.ours):11.1f}"
        return f"{self.title} {guests:7} {times} {ratios} {self.most_bytes / 1e6:10.0f}"


def main(names):
    analyse_a_few_spectra()
    print(
        "workload            bins  ions  guests  baseline/ms  copy/ms  median/ms  mean/ms  times faster  copies"
        "  over first  memory/MB"
    )
    for _, family in groupby(names or WORKLOADS, lambda name: name.partition("-")[0]):
        trials = [Trial(name) for name in family]
        for _ in range(LEARNING_PERIOD // BATCH):
            trials[0].time_a_batch()
            for larger in trials[1:]:
                larger.time_a_batch()
                trials[0].time_a_batch()
        print(*(trial.row(trials[0]) for trial in trials), sep="\n", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
