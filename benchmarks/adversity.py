"""Silent errors under flaws that are drawn at random: values with no flag, off by more than 10 % and four sigma.

The truth is the ions that arrive at the detector. Each run scores three intervals of six spectra, with the generic
profile. simulator/flaws.py and simulator/mixtures.py give the range of each flaw.

python benchmarks/adversity.py [FLAW...] [--seeds 0 1 2] [--live] [--verbose]
"""

import argparse
import time
from dataclasses import dataclass, fields
from itertools import islice

import numpy as np
from workloads import analyse, analysis_for

from tofstream.analysis.vocabulary.records import IonFlag, flag_names
from tofstream.simulator.scenes import FLAWS, draw_scene

SPECTRA_IN_AN_INTERVAL = 6
INTERVALS = 3
# The flaws of each study, and whether it has the 900 anions of an iodide CIMS.
STUDIES = {
    "none": ((), False),
    **{flaw: ((flaw,), False) for flaw in FLAWS},
    "iodide-none": ((), True),
    "iodide-bent-axis": (("bent-axis",), True),
    "all": (tuple(flaw for flaw in FLAWS if flaw != "unlisted-close"), False),
}


@dataclass(frozen=True)
class Values:
    """Published values beside their truth. All the arrays have one shape."""

    truth: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    flagged: np.ndarray

    @classmethod
    def pooled(cls, many):
        return cls(*(np.concatenate([getattr(one, part.name).ravel() for one in many]) for part in fields(cls)))

    @property
    def error(self):
        return np.abs(self.value - self.truth)

    @property
    def trusted(self):
        """A value that is withheld misleads no one."""
        return ~self.flagged & np.isfinite(self.value)

    def silent(self, share=0.1, sigmas=4.0):
        """A sigma that is not a number covers nothing."""
        return self.trusted & (self.error > share * np.abs(self.truth)) & ~(self.error <= sigmas * self.sigma)

    def score(self):
        """`good`, and the medians, leave out the ions that are absent. A withheld value is infinitely wrong."""
        present = self.truth > 0
        relative_error = np.nan_to_num(self.error[present] / self.truth[present], nan=np.inf)
        relative_sigma = np.nan_to_num(self.sigma[present] / self.truth[present], nan=np.inf)
        return Score(
            values=self.truth.size,
            silent=int(self.silent().sum()),
            good=float(np.mean(self.trusted[present] & (relative_error <= 0.1))),
            flagged=float(np.mean(~self.trusted)),
            within_two_sigma=float(np.mean(self.error <= 2 * self.sigma)),
            median_error=float(np.median(relative_error)),
            median_sigma=float(np.median(relative_sigma)),
        )


@dataclass(frozen=True)
class Score:
    values: int
    silent: int
    good: float  # the share that is unflagged and within 10 %
    flagged: float  # or withheld
    within_two_sigma: float  # flagged or not, as are the medians
    median_error: float
    median_sigma: float


@dataclass(frozen=True)
class Trial:
    """One study with one seed."""

    scene: object
    run: object
    intervals: Values  # (interval, listed ion)
    rows: Values  # (spectrum, listed ion)
    true_rates: np.ndarray  # (interval, ion of the mixture)
    analysis_seconds: float  # of CPU


def trial(study, seed, live=False, **sections):
    """`sections` are further sections of the station file. Unless `live`, the model is previewed as by `process`."""
    flaws, iodide = STUDIES[study]
    scene = draw_scene(flaws, seed, iodide)
    instrument = scene.instrument
    quiet_spectra = round(scene.quiet_seconds / instrument.duration)
    scored_spectra = INTERVALS * SPECTRA_IN_AN_INTERVAL
    spectra, truths = zip(*islice(instrument.run(seed), quiet_spectra + scored_spectra), strict=True)

    started = time.process_time()
    station = {
        "ions": {"list": scene.mixture.listed, "polarity": instrument.polarity},
        "calibration": {"ions": scene.mixture.calibrants},
        "species": {"interval": SPECTRA_IN_AN_INTERVAL * instrument.duration},
    }
    analysis = analysis_for(**(station | sections))
    if not live:
        analysis.preview(spectra)
    run = analyse(analysis, spectra)
    analysis_seconds = time.process_time() - started
    assert len(run.rows) == len(spectra) == SPECTRA_IN_AN_INTERVAL * len(run.intervals)

    row_rates = np.array([truth.moment.rates for truth in truths[quiet_spectra:]])
    interval_rates = row_rates.reshape(INTERVALS, SPECTRA_IN_AN_INTERVAL, -1).mean(axis=1)
    intervals = Values(
        truth=interval_rates[:, [instrument.ions.index(name) for name in run.layout.species]],
        value=np.array([one.value for one in run.intervals[-INTERVALS:]]),
        sigma=np.array([one.sigma for one in run.intervals[-INTERVALS:]]),
        flagged=np.array([(one.value_flags != 0) | bool(one.flags) for one in run.intervals[-INTERVALS:]]),
    )
    rows = Values(
        truth=row_rates[:, [instrument.ions.index(ion) for ion in run.layout.ions]],
        value=run.ions()[quiet_spectra:],
        sigma=run.ions("sigma")[quiet_spectra:],
        flagged=((run.ions("flags") != 0) | (run.flags[:, None] != 0))[quiet_spectra:],
    )
    return Trial(scene, run, intervals, rows, interval_rates, analysis_seconds)


def score(study, seeds, live=False):
    """The interval values of these seeds together."""
    return Values.pooled([trial(study, seed, live).intervals for seed in seeds]).score()


def nearest_peaks(scene, ion, true_rates, count=3):
    """In words, the closest true peaks that have at least 1 % of the ion's rate."""
    instrument = scene.instrument
    mz, rates = instrument.true_peaks(true_rates)
    own = instrument.ions.index(ion)
    half_widths = (mz / mz[own] - 1) * 2 * scene.mixture.resolving_power
    nearest = [k for k in np.argsort(np.abs(half_widths)) if k != own and rates[k] > 0.01 * rates[own]]
    words = []
    for peak in nearest[:count]:
        if peak < len(instrument.ions):
            parent = instrument.ions[peak]
            name = parent
        else:
            parent = instrument.ions[instrument.ion_table.tied_parent[peak - len(instrument.ions)]]
            name = f"isotope of {parent}"
        if parent in scene.mixture.unlisted:
            name += " (unlisted)"
        words.append(f"{name} {rates[peak]:.3g} at {half_widths[peak]:+.1f}")
    return f"m/z {mz[own]:.3f}; in half-widths: {', '.join(words)}"


def details(one):
    """Lines on what was drawn, which flags were raised, and each silent error of the intervals."""
    instrument = one.scene.instrument
    for flaw in FLAWS:
        drawn = getattr(instrument, flaw.replace("-", "_"), None)
        if drawn:
            yield str(drawn)
    for number, interval in enumerate(one.run.intervals[-INTERVALS:]):
        counts = {flag.name.lower(): np.count_nonzero(interval.value_flags & flag.value) for flag in IonFlag}
        raised = flag_names(interval.flags) + [f"{count} {name}" for name, count in counts.items() if count]
        yield f"interval {number}: {', '.join(raised) or 'no flag'}"
    values = one.intervals
    for column, number in np.argwhere(values.silent().T):
        ion = one.run.layout.species[column]
        place = number, column
        yield (
            f"interval {number} {ion}: {values.value[place]:.4g} ± {values.sigma[place]:.2g} "
            f"for {values.truth[place]:.4g}; {nearest_peaks(one.scene, ion, one.true_rates[number])}"
        )


HEADING = (
    f"{'flaw':21} {'values':>7} {'silent':>6} {'good':>6} {'flagged':>7} {'2 sigma':>7} {'error':>6} {'sigma':>6}"
    f" {'in rows':>8} {'silent':>6} {'CPU s':>6}"
)


def table_line(name, intervals, rows, seconds):
    total = Values.pooled(intervals).score()
    in_rows = Values.pooled(rows).score()
    return (
        f"{name:21} {total.values:7} {total.silent:6} {total.good:6.1%} {total.flagged:7.1%}"
        f" {total.within_two_sigma:7.1%} {total.median_error:6.1%} {total.median_sigma:6.1%}"
        f" {in_rows.values:8} {in_rows.silent:6} {seconds:6.1f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("flaws", nargs="*", metavar="FLAW", help=f"by default each of: {', '.join(STUDIES)}")
    parser.add_argument("--seeds", nargs="+", type=int, default=[2001, 2002, 2003, 2004, 2005])
    parser.add_argument("--live", action="store_true", help="without a preview, as the daemon runs")
    parser.add_argument("--verbose", action="store_true", help="list the flags and each silent error")
    options = parser.parse_args()
    for study in options.flaws:
        if study not in STUDIES:
            parser.error(f"there is no flaw {study!r}; choose among {', '.join(STUDIES)}")

    print("good: unflagged and within 10 %; error and sigma: medians; CPU: of the analysis alone")
    print(HEADING)
    results = []
    for study in options.flaws or STUDIES:
        own = []
        lines = []
        for seed in options.seeds:
            one = trial(study, seed, options.live)
            own.append((one.intervals, one.rows, one.analysis_seconds))
            if options.verbose:
                lines += [f"    seed {seed} {line}" for line in details(one)]
        intervals, rows, seconds = zip(*own, strict=True)
        print(table_line(study, intervals, rows, sum(seconds)), *lines, sep="\n", flush=True)
        results += own
    intervals, rows, seconds = zip(*results, strict=True)
    print(table_line("together", intervals, rows, sum(seconds)))


if __name__ == "__main__":
    main()
