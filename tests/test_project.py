"""The layout of the source, and the product as it is installed."""

import ast
import os
import shutil
import subprocess
import sys
import sysconfig
from itertools import islice
from pathlib import Path

import pytest
from rig import archived, tofstream, write_tofwerk

from tofstream.simulator.aerosol import acsm

ROOT = Path(__file__).parent.parent
MAY_IMPORT = {
    "kernels": [],
    "analysis": ["kernels"],
    "sources": ["analysis"],
    "sinks": ["analysis", "kernels", "__version__"],
    "monitor": ["analysis.records", "analysis.errors", "sinks.feed_wire", "sinks.history", "sinks.spreadsheet"],
    "simulator": ["analysis.records", "analysis.ions", "analysis.isotopes"],
}
INPUT_AND_CLOCKS = {"zmq", "paho", "h5py", "asyncio", "prometheus_client", "time", "datetime", "socket", "logging"}


def imports(path):
    package = path.relative_to(ROOT).parent.parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((False, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            yield bool(node.level), ".".join([*base, node.module or node.names[0].name])


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_run_one_way(folder):
    found = {entry for path in (ROOT / folder).rglob("*.py") for entry in imports(path)}
    assert found
    assert not [name for ours, name in found if ours and not name.startswith((folder, *MAY_IMPORT[folder]))]
    assert not [name for ours, name in found if not ours and name.startswith("tofstream")]
    if folder in ("kernels", "analysis"):
        assert not INPUT_AND_CLOCKS & {name.partition(".")[0] for ours, name in found if not ours}


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_it_runs_when_installed_outside_the_checkout(tmp_path, way):
    source, environment = tmp_path / "source", tmp_path / "environment"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__"))

    def run(*command, cwd=tmp_path):
        done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, timeout=400)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    if way == "wheel":
        run(sys.executable, "-m", "build", "--wheel", source)
        [target] = (source / "dist").glob("*.whl")
    else:
        for step in ("init -q", "add .", "-c user.name=test -c user.email=test@example.org commit -qm all"):
            run("git", *step.split(), cwd=source)
        target = f"git+{source.as_uri()}"
    run(sys.executable, "-m", "venv", "--without-pip", environment)
    python = environment / "bin" / "python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", target)
    shutil.rmtree(source)
    # The libraries are borrowed. A folder named in a .pth file brings no editable install with it.
    next(environment.glob("lib/*/site-packages")).joinpath("borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert str(environment) in run(python, "-c", "import tofstream.kernels as k; print(k.__file__)")

    command = environment / "bin" / "tofstream"
    if way == "git":  # the same files as the wheel's, whose run takes a compilation
        assert "[calibration]" in run(command, "init", "--profile", "acsm")
        return
    printed = run(command, "demo", "--duration", 20, "--speed", 20, "--out", "demo")
    assert "NO3" in printed and "mqtt://127.0.0.1" in printed and len(archived(tmp_path / "demo", "time")) == 20
    write_tofwerk(tmp_path / "raw.h5", [spectrum for spectrum, _ in islice(acsm().run(0, 1.7e9), 4)])
    assert "4 spectra, 4 of them without a flag" in run(
        command, "process", "raw.h5", "--profile", "acsm", "--out", "out"
    )


def test_a_damaged_kernel_cache_is_built_again(tmp_path, monkeypatch):
    from tofstream.kernels.cache import CACHE_DIRECTORY
    from tofstream.station.warm_up import warm_up

    warm_up()
    shutil.copytree(CACHE_DIRECTORY, tmp_path / CACHE_DIRECTORY.name)
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"")
    monkeypatch.setitem(os.environ, "NUMBA_CACHE_DIR", str(tmp_path))
    done = tofstream("demo", "--profile", "ptr", "--duration", 10, "--speed", 20)
    assert done.returncode == 0 and "damaged" in done.stderr and "C3H7O+" in done.stdout
