"""The CPU time of `process` for each further ACSM spectrum, with reading and writing, against the baseline of speed.py.

A short campaign and a long one are processed in one piece, and the difference is divided by the further spectra. That
leaves out the start, the preview and the first model. The baseline is timed before and after each run.

python benchmarks/small_spectra/further_spectra.py
"""

import resource
import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np
from rig import Processes
from speed import baseline_for
from workloads import acsm_workload, repeated

from campaign import START, start_process, write_campaign
from tofstream.station.warm_up import warm_up

SPECTRA_IN_A_FILE, FEW_FILES, MANY_FILES, ROUNDS = 3600, 1, 5, 3
# Whole cycles of the valve, so that it stays in step when they are repeated.
DISTINCT_SPECTRA = 3000


def cpu_seconds_of_process(folder, out):
    def of_children():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = of_children()
    with Processes(folder, quiet=True) as processes:
        assert start_process(processes, out, "--part", 1e9).wait() == 0
    return of_children() - before


def cpu_seconds_of_baseline(baseline, spectra):
    before = time.process_time()
    for spectrum in spectra:
        baseline(spectrum.samples)
    return (time.process_time() - before) / len(spectra)


def main():
    warm_up()
    instrument, sections = acsm_workload()
    made = [spectrum for spectrum, _ in islice(instrument.run(0, START), DISTINCT_SPECTRA)]
    baseline = baseline_for(instrument, sections["ions"]["list"])
    print("baseline/ms  further spectrum/ms  times faster")
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, str(files)) for files in (FEW_FILES, MANY_FILES)]
        for folder in folders:
            folder.mkdir()
            write_campaign(folder, repeated(made), int(folder.name), SPECTRA_IN_A_FILE)
        for number in range(ROUNDS):
            ours, theirs = [], [cpu_seconds_of_baseline(baseline, made[:100])]
            for folder in folders:
                ours.append(cpu_seconds_of_process(folder, f"out-{number}"))
                theirs.append(cpu_seconds_of_baseline(baseline, made[:100]))
            further = (ours[1] - ours[0]) / ((MANY_FILES - FEW_FILES) * SPECTRA_IN_A_FILE)
            print(f"{1e3 * np.mean(theirs):11.2f} {1e3 * further:20.3f} {np.mean(theirs) / further:13.1f}", flush=True)


if __name__ == "__main__":
    main()
