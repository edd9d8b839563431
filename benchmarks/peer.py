"""opentof 0.3.0's constrained fit against tofstream, on the main workload and under the flaws of adversity.py.

Both get the same spectra and ion list. The peer is also given what it would have to learn: the true calibration, width,
shape and baseline. We are given none of these. It states no errors, so it is lent our counting error.
It needs Python 3.12 or later in an environment of its own, with `pip install opentof==0.3.0`:

OPENTOF_PYTHON=that/bin/python python benchmarks/peer.py [FLAW...] [--seeds 0 1 2]
"""

import argparse
import os
import subprocess
import tempfile
import time
from dataclasses import replace
from itertools import groupby, islice
from pathlib import Path

import numpy as np
from adversity import INTERVALS, SPECTRA_IN_AN_INTERVAL, STUDIES, Values, trial
from speed import baseline_seconds
from workloads import analyse, analysis_for, holzinger, there_and_back

from tofstream.analysis.vocabulary.records import SpectrumResult
from tofstream.simulator.shapes import REACH_FWHM, area_below
from tofstream.station.warm_up import warm_up

SPECTRA, SPECTRA_ONE_BY_ONE, FURTHER_SPECTRA = 60, 3, 600
SEEDS = [2001, 2002]  # iodide, which is slow and has four times the ions, takes only the first
BIN_AS_FWHM = 2.355 / 12**0.5  # a bin blurs a peak as a Gaussian of this width does


class Peer:
    """Collects spectra in a folder, so that the peer starts only once."""

    def __init__(self, folder):
        self._folder = folder
        self._jobs = 0

    def give(self, instrument, labels, samples, baseline, laws, widening=1.0, own_baseline_too=False):
        """`samples` and `baseline` are in ions/s for each bin, and `laws` as `best_law`. Returns the job's number."""
        offsets = np.linspace(-REACH_FWHM, REACH_FWHM, 2001)
        heights = np.gradient(mean_area_below(instrument, offsets))
        resolving_power = instrument.resolving_power(np.ones(1))[0]  # constant in these studies
        self._jobs += 1
        np.savez(
            self._folder / f"{self._jobs}.given.npz",
            labels=labels,
            samples=samples,
            baseline=baseline,
            own_baseline_too=own_baseline_too,
            bin_width=instrument.bin_width,
            laws=laws,
            offsets=offsets,
            heights=heights / heights.max(),
            squared_widths=np.square([widening / resolving_power, BIN_AS_FWHM * 2 / instrument.calibration[0]]),
        )
        return self._jobs

    def fit_all(self):
        # It writes below the home folder.
        environment = os.environ | {"HOME": str(self._folder), "USERPROFILE": str(self._folder), "MPLBACKEND": "Agg"}
        script = Path(__file__).resolve().parent / "opentof_side" / "fit.py"
        subprocess.run([os.environ["OPENTOF_PYTHON"], script, self._folder], env=environment, check=True)

    def found(self, job):
        """The ions/s as (spectrum, ion), and the CPU seconds of the fit."""
        with np.load(self._folder / f"{job}.found.npz") as found:
            return found["rates"], float(found["seconds"])


def mean_area_below(instrument, offsets):
    """Of a shape that changes with the mass, that of the middle of the range."""
    area = area_below(instrument.shape, offsets)
    change = getattr(instrument, "shape_with_mass", None)
    if change:
        area += change.heaviest_share / 2 * (area_below(change.heavy_shape, offsets) - area)
    return area


def best_law(instrument, calibration, jump_ppm):
    """The true p1 and p2. For a bent axis, the five of the peer's most flexible law, through every ion's true place."""
    p1, p2, p3 = calibration
    p1 *= (1 + 1e-6 * jump_ppm) ** p3
    if not instrument.bent_axis:
        return p1, p2
    mz = instrument.ion_table.mz
    flight = p1 * (mz * (1 + 1e-6 * instrument.bent_axis.shift_ppm(mz, mz.min(), mz.max()))) ** p3
    terms = np.column_stack([mz**0.5, mz**0, mz**2, mz])
    return *np.linalg.lstsq(terms / flight[:, None], (flight + p2) / flight)[0], 0.0


def true_baseline(instrument, truth):
    """In ions/s for each bin: the flat level and the peaks' afterglow, without any flaw."""
    bare = replace(instrument, afterglow=0.0, baseline_per_bin_second=0.0)
    peaks = bare.expected_spectrum(truth.moment, truth.calibration[0])
    return (instrument.with_baseline(peaks) - peaks) / instrument.duration


class MainWorkload:
    """Single spectra, for the ions of 100 ions/s or more."""

    def __init__(self, peer):
        self._peer = peer
        instrument, sections = holzinger()
        spectra, truths = zip(*islice(instrument.run(0), SPECTRA), strict=True)
        self._baseline_seconds = baseline_seconds(instrument, spectra[0])

        began = time.process_time()
        analysis = analysis_for(**sections)
        analysis.preview(spectra)
        endless = there_and_back(list(spectra))
        results = [result for spectrum in islice(endless, SPECTRA) for result in analysis.analyse(spectrum)]
        learned = time.process_time()
        analyse(analysis, islice(endless, FURTHER_SPECTRA))
        self._first_seconds = (learned - began) / SPECTRA
        self._further_seconds = (time.process_time() - learned) / FURTHER_SPECTRA

        # The first ion is an isotopologue, which the peer spells otherwise.
        self._ours = np.array([result.ions.rate[1:] for result in results if isinstance(result, SpectrumResult)])
        self._true = truths[0].moment.rates[1:]
        samples = np.array([spectrum.samples for spectrum in spectra]) / instrument.duration
        laws = np.array([truth.calibration[:2] for truth in truths])
        baseline = true_baseline(instrument, truths[0]).astype(np.float32)
        few = slice(SPECTRA_ONE_BY_ONE)
        self._batch = peer.give(instrument, instrument.ions[1:], samples, baseline, laws.mean(axis=0, keepdims=True))
        self._each = peer.give(instrument, instrument.ions[1:], samples[few], baseline, laws[few])

    def report(self):
        batch, batch_seconds = self._peer.found(self._batch)
        each, each_seconds = self._peer.found(self._each)
        print(f"{'main workload':42} {'rms error: median':>17} {'at 90 %':>8} {'CPU ms a spectrum':>18}")
        for name, rates, seconds in (
            (f"opentof, one calibration for {SPECTRA}", batch, batch_seconds / SPECTRA),
            ("tofstream, the same, with all its learning", self._ours, self._first_seconds),
            (f"opentof, one for each of {SPECTRA_ONE_BY_ONE}", each, each_seconds / SPECTRA_ONE_BY_ONE),
            ("tofstream, the same", self._ours[:SPECTRA_ONE_BY_ONE], np.nan),
        ):
            errors = np.sqrt(np.mean((rates / self._true - 1) ** 2, axis=0))[self._true >= 100]
            cost = f"{1e3 * seconds:.1f}" if np.isfinite(seconds) else ""
            print(f"{name:42} {np.median(errors):17.1%} {np.quantile(errors, 0.9):8.1%} {cost:>18}")
        print(f"tofstream, each of {FURTHER_SPECTRA} further spectra: {1e3 * self._further_seconds:.2f} ms")
        print(f"the scipy baseline: {1e3 * self._baseline_seconds:.0f} ms")


class FlawedRun:
    """One study of adversity.py with one seed. The peer fits each interval's mean spectrum, with its true axis."""

    def __init__(self, peer, study, seed):
        self._peer = peer
        one = trial(study, seed)
        self.ours = one.intervals
        self._instrument = one.scene.instrument
        self._labels = list(one.run.layout.species)
        scored = one.run.intervals[-INTERVALS:]
        counting = np.sqrt(np.maximum([result.sigma**2 - result.systematic_sigma**2 for result in scored], 0.0))
        # The second serves where we withhold a value.
        self._lent_sigma = np.fmax(counting, np.sqrt(self.ours.truth / scored[0].duration))

        made = list(islice(self._instrument.run(seed), len(one.run.rows)))[-INTERVALS * SPECTRA_IN_AN_INTERVAL :]
        self._baseline = true_baseline(self._instrument, made[0][1])
        self._jobs = []
        for first in range(0, len(made), SPECTRA_IN_AN_INTERVAL):
            # A jump of the axis would blur the sum, so each side of it is fitted on its own.
            parts = groupby(made[first : first + SPECTRA_IN_AN_INTERVAL], lambda pair: self._jump_ppm(pair[0]))
            self._jobs.append([self._give(list(part), jump_ppm) for jump_ppm, part in parts])

    def _jump_ppm(self, spectrum):
        jump = self._instrument.axis_jump
        return jump.ppm if jump and spectrum.time + spectrum.duration / 2 >= jump.at_seconds else 0.0

    def _give(self, made, jump_ppm):
        """The job's number, and its share of the interval."""
        instrument = self._instrument
        spectra, truths = zip(*made, strict=True)
        calibration = np.mean([truth.calibration for truth in truths], axis=0)
        drift = instrument.width_drift
        job = self._peer.give(
            instrument,
            self._labels,
            np.mean([spectrum.samples for spectrum in spectra], axis=0, dtype=np.float64)[None] / instrument.duration,
            self._baseline,
            laws=[best_law(instrument, calibration, jump_ppm)],
            widening=np.mean([drift.factor(one.time + one.duration / 2) for one in spectra]) if drift else 1.0,
            own_baseline_too=bool(instrument.wavy_baseline or instrument.stepped_baseline),
        )
        return job, len(made) / SPECTRA_IN_AN_INTERVAL

    def theirs(self):
        """Where the baseline is flawed, with the given one or with the peer's own: whichever has more good values."""
        rates = np.array([sum(share * self._peer.found(job)[0] for job, share in jobs) for jobs in self._jobs])
        unflagged = np.zeros(self.ours.truth.shape, bool)
        ways = [Values(self.ours.truth, value, self._lent_sigma, unflagged) for value in rates.swapaxes(0, 1)]
        return max(ways, key=lambda values: values.score().good)


def columns(many):
    values = Values.pooled(many)
    score = values.score()
    off = np.mean(values.silent(sigmas=0.0)[values.truth > 0])
    return f"{score.good:6.1%} {off:6.1%} {score.silent:6} {score.flagged:7.1%} {score.median_error:6.1%}"


def report_flaws(runs):
    heading = f"{'good':>6} {'off':>6} {'silent':>6} {'flagged':>7} {'error':>6}"
    print("\ngood and off: unflagged, and within or beyond 10 %; silent: off by four sigma too; error: the median")
    print(f"{'':29} {'tofstream':35} | opentof\n{'flaw':21} {'values':>7} {heading} | {heading}")
    scored = {study: [(run.ours, run.theirs()) for run in own] for study, own in runs.items()}
    scored["together"] = [pair for pairs in scored.values() for pair in pairs]
    for study, pairs in scored.items():
        ours, theirs = zip(*pairs, strict=True)
        print(f"{study:21} {sum(one.truth.size for one in ours):7} {columns(ours)} | {columns(theirs)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("flaws", nargs="*", metavar="FLAW", help="by default the main workload, and each of adversity")
    parser.add_argument("--seeds", nargs="+", type=int)
    options = parser.parse_args()
    for study in set(options.flaws) - set(STUDIES):
        parser.error(f"there is no flaw {study!r}; choose among {', '.join(STUDIES)}")
    if "OPENTOF_PYTHON" not in os.environ:
        print("not run: OPENTOF_PYTHON is not set")
        return
    warm_up()
    with tempfile.TemporaryDirectory() as scratch:
        peer = Peer(Path(scratch))
        main_workload = None if options.flaws else MainWorkload(peer)
        runs = {}
        for study in options.flaws or STUDIES:
            _, is_iodide = STUDIES[study]
            seeds = options.seeds or (SEEDS[:1] if is_iodide else SEEDS)
            runs[study] = [FlawedRun(peer, study, seed) for seed in seeds]
        peer.fit_all()
        if main_workload:
            main_workload.report()
        report_flaws(runs)


if __name__ == "__main__":
    main()
