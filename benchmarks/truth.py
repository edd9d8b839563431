"""Accuracy and coverage of the installed commands, against the simulator's truth.

The main workload goes through `process` as a vendor's file, and an hour of ACSM spectra from `simulate` through `run`.

python benchmarks/truth.py
"""

import csv
import tempfile
from itertools import islice
from pathlib import Path

import numpy as np
from rig import TOFSTREAM, Daemon, Processes, archived, station_lines, tofstream, write_tofwerk
from workloads import holzinger


def process_main_workload(folder, count):
    """The instrument, its spectra with their truths, and the rates, errors and flags that `process` gives."""
    instrument, sections = holzinger()
    made = list(islice(instrument.run(0, 1.7e9), count))
    write_tofwerk(folder / "raw.h5", [spectrum for spectrum, _ in made], p=instrument.calibration[:2])
    (folder / "main.toml").write_text(f'instrument.profile = "generic"\n{station_lines(sections)}')
    assert (
        tofstream("process", folder / "raw.h5", "--config", folder / "main.toml", "--out", folder / "out").returncode
        == 0
    )
    return instrument, made, [archived(folder / "out", name) for name in ("ion_rate", "ion_rate_sigma", "ion_flags")]


def main():
    with tempfile.TemporaryDirectory() as scratch, Processes(folder := Path(scratch), quiet=True) as processes:
        _, made, (rate, sigma, flags) = process_main_workload(folder, 200)
        true = made[0][1].moment.rates
        covered, precise = np.abs(rate - true) < 1.96 * sigma, np.median(sigma, axis=0) < 0.1 * true
        bias = np.abs(rate.mean(axis=0) / true - 1)[precise]
        print(
            f"843 ions: 95 % intervals cover {covered.mean():.1%}, and {covered[flags == 0].mean():.1%} without a flag"
        )
        print(f"{precise.sum()} good to 10 %: median bias {np.median(bias):.2%}, 95 % {np.quantile(bias, 0.95):.2%}")

        daemon = Daemon(processes, "acsm", "aerosol.ionisation_efficiency = 200", backfill=True)
        places = "--bind", daemon.endpoint, "--backfill", daemon.backfill, "--truth", folder / "truth.csv"
        hour = "--speed", 0, "--duration", 3600, "--start", 1_700_006_400
        assert processes.start(TOFSTREAM, "simulate", "--profile", "acsm", *places, *hour).wait() == 0 == daemon.stop()
        with (folder / "truth.csv").open() as file:
            rows = list(csv.DictReader(file))
        for name, values in zip(
            archived(daemon.archive, "species/name")[:5], archived(daemon.archive, "species/value").T, strict=False
        ):
            ratio = values / np.reshape([float(row[name]) for row in rows], (6, -1)).mean(axis=1)
            print(f"ACSM {name:3} over truth: {ratio.mean():.3f}, from {ratio.min():.3f} to {ratio.max():.3f}")


if __name__ == "__main__":
    main()
