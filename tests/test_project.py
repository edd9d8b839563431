"""The layout of the source, and the product as it is installed."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import zipfile
from collections import Counter, defaultdict
from graphlib import CycleError, TopologicalSorter
from itertools import islice
from pathlib import Path
from unittest import mock

import grimp
import pytest
from rig import Processes, archived, tofstream, write_tofwerk
from support import ROOT, may_start_a_process

from tofstream.simulator.aerosol import acsm
from tofstream.simulator.ptr import ptr

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]
SOURCE_FOLDERS = sorted(path.parent.name for path in ROOT.glob("*/__init__.py"))
MOST_LOOSE_MODULES = 20


def files_in(*folders, pattern="*.py"):
    return [path.relative_to(ROOT) for folder in folders for path in (ROOT / folder).rglob(pattern)]


def installed_path(path):
    """`package/` is the top of the installed product, and the other folders go inside it."""
    return Path("tofstream", *path.parts[1:]) if path.parts[0] == "package" else "tofstream" / path


@pytest.fixture
def tree(tmp_path):
    """A copy of the source, laid out as it is installed."""
    for path in files_in(*SOURCE_FOLDERS):
        copy = tmp_path / installed_path(path)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / path, copy)
    return tmp_path / "tofstream"


def cycle_of_folders(tree):
    """Each folder stands for its own loose modules only, so a parent and its child can form a cycle too."""
    with mock.patch.dict(sys.modules), mock.patch.object(sys, "path", [str(tree.parent), *sys.path]):
        del sys.modules["tofstream"]  # or grimp would look where that came from
        graph = grimp.build_graph("tofstream", cache_dir=None)
    assert len(graph.modules) == len(list(tree.rglob("*.py")))

    def folder_of(module):
        return module if tree.parent.joinpath(*module.split(".")).is_dir() else module.rpartition(".")[0]

    imported = defaultdict(set)
    for module in graph.modules:
        folders = set(map(folder_of, graph.find_modules_directly_imported_by(module)))
        imported[folder_of(module)] |= folders - {folder_of(module)}
    try:
        TopologicalSorter(imported).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_no_folder_has_too_many_loose_modules():
    modules = [path for path in files_in(*SOURCE_FOLDERS, "tests", "benchmarks") if path.name != "__init__.py"]
    counts = Counter(path.parent for path in modules)
    assert not {folder: count for folder, count in counts.items() if count > MOST_LOOSE_MODULES}


def test_no_import_cycle_joins_two_folders(tree):
    assert not cycle_of_folders(tree)


def test_a_cycle_of_parent_and_child_is_found(tmp_path):
    tree = tmp_path / "tofstream"
    (tree / "child").mkdir(parents=True)
    for name in ("__init__.py", "low.py", "child/__init__.py"):
        (tree / name).touch()
    (tree / "child/middle.py").write_text("import tofstream.low")
    assert not cycle_of_folders(tree)
    (tree / "high.py").write_text("import tofstream.child.middle")
    assert set(cycle_of_folders(tree)) == {"tofstream", "tofstream.child"}


def test_every_folder_of_the_analysis_is_placed_in_its_layers():
    """import-linter's own `exhaustive` would want each loose module listed too."""
    [layers] = [
        contract["layers"]
        for contract in PROJECT["importlinter"]["contracts"]
        if contract.get("containers") == ["tofstream.analysis"]
    ]
    folders = {path.parts[1] for path in files_in("analysis") if len(path.parts) > 2}
    assert folders == set(re.findall(r"\w+", " ".join(layers)))


@pytest.mark.parametrize(
    ("folder", "imported", "rule"),
    [
        ("station", "tofstream.daemon.service", "Each folder imports only those below it"),
        ("sinks", "tofstream.sources.tables", "Each folder imports only those below it"),
        (
            "analysis/intake",
            "tofstream.analysis.peaks.fitter",
            "Each folder of the analysis imports only those below it",
        ),
        ("analysis/species", "tofstream.analysis.pipeline", "No stage of the analysis imports its loose modules"),
        ("simulator", "tofstream.analysis.peaks.fitter", "The simulator shares only the vocabulary with the analysis"),
        ("monitor", "tofstream.station.station", "The monitor takes only records and the feed"),
        ("kernels", "time", "The science does no input or output, and reads no clock"),
    ],
)
def test_a_wrong_import_breaks_its_rule(tree, folder, imported, rule):
    (tree / folder / "wrong.py").write_text(f"import {imported}")
    command = Path(sys.executable).parent / "lint-imports", "--no-cache", ROOT / "pyproject.toml"
    done = subprocess.run(command, cwd=tree.parent, capture_output=True, text=True)
    assert done.returncode == 1 and f"{rule} BROKEN" in done.stdout


def test_every_source_folder_is_a_listed_package():
    folders = {installed_path(path).parent for path in files_in(*SOURCE_FOLDERS)}
    assert {".".join(folder.parts) for folder in folders} == set(PROJECT["setuptools"]["packages"])
    assert sorted(PROJECT["setuptools"]["package-dir"].values()) == SOURCE_FOLDERS


def test_the_tests_mirror_the_folders():
    folders = {path.parent.relative_to("tests") for path in files_in("tests")}
    assert not [folder for folder in folders if not (ROOT / folder).is_dir()]


def test_a_process_is_foreseen_through_helpers():
    assert may_start_a_process(lambda: tofstream("--version"))
    assert may_start_a_process(lambda: [Processes(folder) for folder in "ab"])
    assert not may_start_a_process(lambda: archived("out", "time"))


def test_an_unmarked_test_may_start_no_process():
    with pytest.raises(pytest.fail.Exception, match="mark it"):
        sys.modules["subprocess"].run([sys.executable, "--version"])


def lend_compiled_kernels(installed, cache):
    """Saves compiling them again. numba files them by their folder, and knows them by their time."""
    from numba.core.caching import UserProvidedCacheLocator

    from tofstream.kernels.cache import CACHE_DIRECTORY

    for path in installed.rglob("*.py"):
        original = ROOT / "kernels" / path.relative_to(installed)
        shutil.copystat(original, path)
        ours, theirs = (UserProvidedCacheLocator.get_suitable_cache_subpath(str(one)) for one in (original, path))
        if path.name == "__init__.py" and (CACHE_DIRECTORY / ours).is_dir():
            shutil.copytree(CACHE_DIRECTORY / ours, cache / CACHE_DIRECTORY.name / theirs)


@pytest.mark.parametrize("way", ["wheel", pytest.param("git", marks=pytest.mark.long)])
def test_it_runs_when_installed_outside_the_checkout(monkeypatch, tmp_path, way):
    source, environment = tmp_path / "source", tmp_path / "environment"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__"))

    def run(*command, cwd=tmp_path):
        done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, timeout=400)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    if way == "wheel":
        run(sys.executable, "-m", "build", "--wheel", source)
        [target] = (source / "dist").glob("*.whl")
        wanted = [path for kind in ("py", "toml", "csv") for path in files_in(*SOURCE_FOLDERS, pattern=f"*.{kind}")]
        with zipfile.ZipFile(target) as wheel:
            assert {installed_path(path).as_posix() for path in wanted} <= set(wheel.namelist())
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
    if way == "git":  # the same files as the wheel's
        assert "[calibration]" in run(command, "init", "--profile", "acsm")
        return
    lend_compiled_kernels(next(environment.glob("lib/*/site-packages/tofstream/kernels")), tmp_path / "cache")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    printed = run(command, "demo", "--duration", 20, "--speed", 20, "--out", "demo")
    assert "NO3" in printed and "mqtt://127.0.0.1" in printed and len(archived(tmp_path / "demo", "time")) == 20
    write_tofwerk(tmp_path / "raw.h5", [spectrum for spectrum, _ in islice(acsm().run(0, 1.7e9), 4)])
    write_tofwerk(tmp_path / "ptr.h5", [spectrum for spectrum, _ in islice(ptr().run(0, 1.7e9), 12)])
    assert "Acetone: " in run(python, ROOT / "examples/acetone.py", "ptr.h5")
    assert (tmp_path / "acetone.png").stat().st_size > 5000
    assert "4 spectra, 4 of them without a flag" in run(
        command, "process", "raw.h5", "--profile", "acsm", "--out", "out"
    )


@pytest.mark.long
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
    assert all(f"compiled {percent} % of the kernels" in done.stderr for percent in (20, 60, 100))
