"""A new Python process opens a year of compressed ACSM files, at one spectrum a second, and reads one species.

The files have all 31.5 million times and the whole of `species/`. The spectra's tables, which this does not read, are
hollow. The files are in the system's cache. The time includes the imports, and the process that looks through the
files. The limits are 10 s and 500 MB.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from archives.simulated_year import write_year

READER = """
import json, os, re, sys
from tofstream import open_archive
tree = open_archive(sys.argv[1])
values = tree["species/value"].sel(name="NO3").values
# getrusage would count the parent's memory too.
megabytes = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e6
print(json.dumps([tree.sizes["time"], values.size, sum(os.times()[:4]), megabytes]))
"""


def measure(folder):
    started = time.monotonic()
    done = subprocess.run([sys.executable, "-c", READER, folder], stdout=subprocess.PIPE, check=True)
    seconds = time.monotonic() - started
    spectra, intervals, cpu_seconds, megabytes = json.loads(done.stdout)
    print(f"{spectra} spectra, {intervals} intervals: {seconds:.1f} s ({cpu_seconds:.1f} s of CPU), {megabytes:.0f} MB")
    return seconds < 10 and megabytes < 500


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_year(Path(scratch))
        sys.exit(0 if measure(scratch) else "over the limits")
