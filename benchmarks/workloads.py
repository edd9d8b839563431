"""Simulated instruments, and a way to run them through the analysis, for the benchmarks and the tests."""

from dataclasses import dataclass, field, replace
from itertools import cycle, islice, product

import numpy as np

from tofstream.analysis.analyser import make_analyser
from tofstream.analysis.profiles import profile_defaults
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import IntervalResult, ModelReport, NewPeak, SpectrumResult
from tofstream.daemon.alerts.alerting import Alerting
from tofstream.simulator.aerosol import acsm
from tofstream.simulator.instrument import Instrument, Moment
from tofstream.station.station import make_station

CALIBRANTS = ["H3[18O]+", "H5O2+", "C3H7O+", "C7H9+", "C6H5I+"]


def analysis_for(profile="generic", **sections):
    return make_analyser(make_station(sections, profile).method)


@dataclass
class Run:
    layout: object
    rows: list = field(default_factory=list)
    intervals: list = field(default_factory=list)
    models: list = field(default_factory=list)
    peaks: list = field(default_factory=list)
    truths: list = field(default_factory=list)

    def take(self, results):
        for result in results:
            {SpectrumResult: self.rows, IntervalResult: self.intervals, ModelReport: self.models, NewPeak: self.peaks}[
                type(result)
            ].append(result)

    @property
    def flags(self):
        return np.array([int(row.flags) for row in self.rows])

    def ions(self, quantity="rate"):
        return np.array([getattr(row.ions, quantity) for row in self.rows], float)

    def column(self, ion, quantity="rate"):
        return self.ions(quantity)[:, self.layout.ions.index(ion)]

    def calibration_error_ppm(self, mz):
        p1, p2, p3 = np.array([row.calibration for row in self.rows]).T
        t1, t2, t3 = np.array([truth.calibration for truth in self.truths]).T
        return 1e6 * (((t1 * mz**t3 + t2 - p2) / p1) ** (1 / p3) / mz - 1)


def analyse(analysis, spectra):
    run = Run(analysis.layout)
    for spectrum in spectra:
        run.take(analysis.analyse(spectrum))
    run.take(analysis.finish())
    return run


def simulate(analysis, instrument, count, seed=0, change=lambda spectrum: spectrum):
    truths = []

    def spectra():
        for spectrum, truth in islice(instrument.run(seed), count):
            truths.append(truth)
            yield change(spectrum)

    run = analyse(analysis, spectra())
    run.truths = truths
    return run


def steady(rates, resolving_power=4000.0, bins=60_000, highest_mz=210.0, **changes):
    """An instrument that holds these ions/s, under a drift of 60 ppm in five minutes."""
    moment = Moment(np.array(list(rates.values()), float))
    defaults = {
        "bins": bins,
        "calibration": ((bins + 900) / highest_mz**0.5, -900.0, 0.5),
        "resolving_power": resolving_power
        if callable(resolving_power)
        else lambda mz: np.full_like(mz, resolving_power),
        "drift_ppm": lambda seconds: 30 * np.sin(seconds / 100),
        "contents": lambda seconds: moment,
    }
    return Instrument(ions=list(rates), **(defaults | changes))


def ptr_formulas(count, random, highest_mz):
    """Protonated CHNO molecules, drawn at random."""
    labels = [
        f"C{c}H{h}{'N' * n}{f'O{o}' if o else ''}+"
        for c, n, o in product(range(2, 24), range(2), range(6))
        if o <= c
        for h in range(c // 2 + 2, 2 * c + 4 + n)
        if (h + n) % 2 == 1
    ]
    labels = [label for label in labels if parse_ion(label).mz < highest_mz]
    taken = {parse_ion(label).identity for label in CALIBRANTS}
    return [str(label) for label in random.permutation(labels) if parse_ion(label).identity not in taken][:count]


def repeated(made):
    """A run without end from a few spectra."""
    for seq, source in enumerate(cycle(made)):
        yield replace(source, seq=seq, time=made[0].time + seq * source.duration)


def there_and_back(made):
    """The same, without a jump in the drift."""
    return repeated(made + made[-2:0:-1])


def more_formulas(count, random, highest_mz, taken):
    """For lists longer than `ptr_formulas` can give: with radicals, more nitrogen and oxygen, and sulphur."""
    taken, labels = {parse_ion(label).identity for label in taken}, []
    # A calibrant has to stand alone.
    kept_clear = {round(parse_ion(label).mz) - below for label in CALIBRANTS for below in range(3)}
    while len(labels) < count:
        c, n, o, s = random.integers((2, 0, 0, 0), (highest_mz // 14, 4, 11, 2))
        label = f"C{c}H{random.integers(1, 2 * c + 4)}{'N' * n}{'O' * o}{'S' * s}+"
        if (ion := parse_ion(label)).mz < highest_mz and ion.identity not in taken and round(ion.mz) not in kept_clear:
            taken.add(ion.identity)
            labels.append(label)
    return labels


def holzinger(seed=0, bins=600_000, ions=843):
    """600,000 bins and 843 ions with their isotopes at R = 4000, over four decades, with drift in every spectrum."""
    random = np.random.default_rng(seed)
    labels = ptr_formulas(843 - len(CALIBRANTS), random, 400)
    labels += more_formulas(ions - 843, random, 400, CALIBRANTS + labels)
    rates = dict.fromkeys(CALIBRANTS, 5e4) | dict(zip(labels, 10 ** random.uniform(0.5, 4.5, len(labels)), strict=True))
    instrument = steady(rates, bins=bins, highest_mz=420, bin_width=6e-5 / bins, baseline_per_bin_second=6000 / bins)
    sections = {"ions": {"list": list(rates), "unit_masses": 400}, "calibration": {"ions": CALIBRANTS}}
    return instrument, sections


def with_guests(count):
    """The main workload with only 243 ions on the list. `count` of the others are there all the same."""
    instrument, sections = holzinger()
    moment = Moment(instrument.contents(0.0).rates[: 243 + count])
    sections["ions"]["list"] = instrument.ions[:243]
    return replace(instrument, ions=instrument.ions[: 243 + count], contents=lambda seconds: moment), sections


def acsm_workload(times_the_bins=1, times_the_ions=1):
    """16,000 bins and the profile's ions, with species. The further ions of a longer list are absent."""
    instrument, listed = acsm(), profile_defaults("acsm")["ions"]["list"]
    listed = listed + more_formulas((times_the_ions - 1) * len(listed), np.random.default_rng(0), 190, listed)
    (p1, p2, p3), finer = instrument.calibration, times_the_bins
    instrument = replace(
        instrument,
        bins=finer * instrument.bins,
        calibration=(finer * p1, finer * p2, p3),
        bin_width=instrument.bin_width / finer,
        baseline_per_bin_second=instrument.baseline_per_bin_second / finer,
    )
    return instrument, {"profile": "acsm", "ions": {"list": listed}}


def alerts_raised(profile, sections, spectra):
    """Every change of the instrument's alerts."""
    station, alerts = make_station(sections, profile), []
    analysis = make_analyser(station.method)
    rules = Alerting(station.settings, analysis.layout, [], alerts.append).instrument
    for spectrum in spectra:
        for result in analysis.analyse(spectrum):
            rules.observe(result)
    return alerts
