"""PTR mixing ratios beside the vendor's, a gas standard, and a CIMS whose source weakens.

TOFSTREAM_SAMPLES=folder python benchmarks/gases.py
"""

import os
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from workloads import analyse, analysis_for, simulate

from tofstream.analysis.species.gas.ptr import PtrQuantifier
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.records import GOOD
from tofstream.simulator.cims import IODIDE_SENSITIVITIES, NITRATE_COEFFICIENT, cims, iodide_reactor, nitrate_reactor
from tofstream.sources.files.tofwerk import TofwerkFile
from tofstream.station.station import make_station

HEADSPACE_FILES = ("Control1.h5", "Specie-a1.h5")


def vendors_results(path):
    """The m/z of its peak table, and as (spectrum, peak) its window sums and its ppb, which it stores a buf late."""
    with h5py.File(path) as file:
        mz = file["PeakData/PeakTable"]["mass"]
        sums = file["PeakData/PeakData"][...].reshape(-1, mz.size)
        ppb = file["PTR-Concentration/TwData"][...].reshape(-1, mz.size)
    written = np.flatnonzero(ppb.any(axis=1))[-1]
    return mz, sums[:written], ppb[1 : written + 1]


def formula_over_vendor(path):
    """The m/z of the vendor's peaks, and for each our ppb from its window sums over its own."""
    mz, sums, theirs = vendors_results(path)
    peaks = np.flatnonzero((mz > 29.5) & (mz < 181.5) & (theirs.sum(axis=0) > 0))
    peaks = peaks[np.unique(mz[peaks].round(3), return_index=True)[1]]
    method = make_station({"ions": {"list": [f"window {mz[k]:.3f}" for k in peaks]}}, "ptr").method
    quantifier = PtrQuantifier(method)
    with TofwerkFile(path) as file:
        spectra = list(file)
    ours = []
    for spectrum, row in zip(spectra, sums, strict=False):
        rates = np.zeros(len(method.fitted))
        rates[: peaks.size] = row[peaks]
        rates[method.index_of("H3[18O]+")] = row[np.abs(mz - 21.022).argmin()]
        ours.append(quantifier.of_spectrum(Uncertain.of(rates), Uncertain.withheld(1), spectrum, GOOD).ppb)
    ratio = np.sum(ours, axis=0) / theirs[: len(ours), peaks].sum(axis=0)
    return mz[peaks][np.isfinite(ratio)], ratio[np.isfinite(ratio)]


def acetone_ppb(path):
    """Ours from the intervals, ours from single spectra, and the vendor's, as means over the file."""
    with TofwerkFile(path) as file:
        spectra = list(file)
    analysis = analysis_for("ptr")
    analysis.preview(spectra)
    run = analyse(analysis, spectra)
    values = [interval.value[run.layout.species.index("C3H7O+")] for interval in run.intervals]
    of_intervals = np.average(values, weights=[interval.sample_seconds for interval in run.intervals])
    of_spectra = np.array([row.mixing_ratios.ppb[run.layout.ions.index("C3H7O+")] for row in run.rows])
    mz, _, ppb = vendors_results(path)
    return of_intervals, of_spectra, ppb[:, np.abs(mz - 59.049).argmin()]


def weakening_cims(profile, fall=0.3, seed=0):
    """Ours over the truth for each compound, before and after the source loses `fall` of its ions, with the errors.

    The only zero air comes before the fall.
    """
    reactor = {"iodide": iodide_reactor, "nitrate": nitrate_reactor}[profile]()
    air = reactor.air(0.0)
    reactor = replace(
        reactor,
        air=lambda seconds: air,
        source_strength=lambda seconds: 1.0 if seconds < 1200 else 1 - fall,
        is_zero_air=lambda seconds: seconds < 600,
    )
    given = {"sensitivities": IODIDE_SENSITIVITIES} if profile == "iodide" else {"coefficient": NITRATE_COEFFICIENT}
    analysis = analysis_for(profile, cims=given, species={"interval": 600})
    run = simulate(analysis, replace(cims(reactor), duration=60.0), 30, seed)
    ions = [ion for ion, amount in air.items() if amount and ion in run.layout.species]
    places = [run.layout.species.index(ion) for ion in ions]
    truth = np.array([air[ion] for ion in ions])
    return run, [(one.value[places] / truth, one.sigma[places] / truth) for one in run.intervals[1:]]


def main():
    samples = Path(os.environ["TOFSTREAM_SAMPLES"])
    for name in HEADSPACE_FILES:
        mz, ratio = formula_over_vendor(samples / name)
        print(f"{name}: our formula over the vendor's ppb at {mz.size} m/z: {ratio.min():.3f} to {ratio.max():.3f}")
        of_intervals, of_spectra, vendor = acetone_ppb(samples / name)
        print(
            f"  acetone {of_intervals:.0f} ppb; {of_spectra.mean():.0f} by spectra; {vendor.mean():.0f} by the vendor"
        )
    for profile in ("iodide", "nitrate"):
        _, ((before, sigma), (after, _)) = weakening_cims(profile)
        precise = sigma < 0.01
        print(f"{profile}: {precise.sum()} precise ions, {before[precise].min():.3f} to {before[precise].max():.3f}")
        print(f"  they change by at most {np.abs(after / before - 1)[precise].max():.1%} as the source falls")


if __name__ == "__main__":
    main()
