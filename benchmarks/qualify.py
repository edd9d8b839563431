"""Runs the studies, and writes one report with the machine, and each study's method and figures.

python benchmarks/qualify.py [STUDY...]
"""

import ast
import os
import platform
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import llvmlite.binding
import psutil

STUDIES = {
    "truth": "Accuracy and coverage",
    "speed": "Speed and scaling",
    "small_spectra/further_spectra": "Small spectra in `process`",
    "load": "CPU time, memory and latency",
    "faults": "Faults",
    "campaign": "Campaigns",
    "window": "The window",
    "peer": "The peer",
    "soak": "A long run",
}
HERE = Path(__file__).parent
REPORT = HERE.parent / "build" / "qualification.md"


def machine():
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("tofstream", "numpy", "numba", "scipy", "h5py", "pyzmq")
    )
    processor = f"{os.cpu_count()} cores of {platform.machine()} ({llvmlite.binding.get_host_cpu_name()})"
    memory = f"{psutil.virtual_memory().total / 1e9:.0f} GB"
    system = f"{platform.system()}, Python {platform.python_version()}"
    return f"{time.strftime('%Y-%m-%d')}, on {processor} with {memory}, {system}, {libraries}."


def main(names):
    sections, failed = [f"# Qualification\n\n{machine()}\n"], []
    REPORT.parent.mkdir(exist_ok=True)
    print(sections[0])
    for name in names or STUDIES:
        script = HERE / f"{name}.py"
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(HERE)}
        done = subprocess.run([sys.executable, script], stdout=subprocess.PIPE, text=True, env=environment)
        failed += [name] * bool(done.returncode)
        method, outcome = ast.get_docstring(ast.parse(script.read_text())), "**It failed.**\n" * bool(done.returncode)
        sections.append(f"## {STUDIES.get(name, name)}\n\n{method}\n\n```\n{done.stdout}```\n{outcome}")
        print(sections[-1], flush=True)
        REPORT.write_text("\n".join(sections), encoding="utf-8")
    print(f"Wrote {REPORT}")
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main(sys.argv[1:])
