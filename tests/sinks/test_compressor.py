import logging
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import made_results as made
import psutil
import pytest
import xarray
from rig import wait_for
from support import ROOT

from tofstream.sinks.archive.compressed_copy import check_copy, is_compressed, write_copy
from tofstream.sinks.archive.compressor import Compressor
from tofstream.sinks.archive.daily_size import daily_size
from tofstream.sinks.archive.damage import DamagedFiles
from tofstream.sinks.archive.tail import ArchiveTail
from tofstream.sinks.archive.writer import ArchiveWriter
from tofstream.station.validation import describe_station

RELEASED = min((ROOT / "tests/stored/archive-1").iterdir())
pytestmark = pytest.mark.process


@pytest.fixture
def path(tmp_path):
    (tmp_path / "data").mkdir()
    return Path(shutil.copy2(RELEASED, tmp_path / "data"))


def compressor(path, **options):
    return Compressor(path.parent, "test", lambda _: False, **{"reserve_megabytes": 0} | options)


def is_untouched(path):
    return path.read_bytes() == RELEASED.read_bytes() and list(path.parent.iterdir()) == [path]


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def test_a_closed_file_shrinks_and_reads_as_before_while_the_open_one_stays(tmp_path):
    folder = tmp_path / "data"
    writer = ArchiveWriter(folder, "test", made.layout(), "{}", 3600, False)
    guests = made.guests({43.09: 200, 55.5: 30})
    rows = [made.row(second, guests if second > 700 else made.guests({})) for second in range(1100)]
    writer.write([made.model(guests), *rows, made.interval(0, guests), made.row(3600, guests)])
    closed, still_open = writer.paths
    closed.chmod(0o640)
    original = Path(shutil.copy2(closed, tmp_path))
    tail = ArchiveTail.read(folder, "test", None, DamagedFiles())
    with h5py.File(closed, locking=False) as reader:
        Compressor(folder, "test", writer.is_writing, 0).sweep()
        assert reader["seq"][:].tolist() == list(range(1100))
    assert is_compressed(closed) and not is_compressed(still_open) and sorted(folder.iterdir()) == writer.paths
    before, after = original.stat(), closed.stat()
    assert after.st_size < before.st_size / 2
    assert (after.st_mtime_ns, after.st_mode) == (before.st_mtime_ns, before.st_mode)
    assert ArchiveTail.read(folder, "test", None, DamagedFiles()) == tail
    with xarray.open_datatree(original) as expected:
        for engine in ("netcdf4", "h5netcdf"):
            with xarray.open_datatree(closed, engine=engine) as tree:
                assert tree.attrs.pop("compression")
                xarray.testing.assert_identical(tree, expected)
    Compressor(folder, "test", writer.is_writing, 0).sweep()
    assert closed.stat().st_ino == after.st_ino
    writer.close()


def test_the_check_finds_one_changed_value_or_attribute(path, tmp_path):
    write_copy(path, copy := tmp_path / "copy.h5")
    with h5py.File(copy, "r+") as file:
        file["unit_mass_rate"][100, 27] += 1
    with pytest.raises(ValueError, match="unit_mass_rate"):
        check_copy(path, copy)
    with h5py.File(copy, "r+") as file:
        file["duration"].attrs["units"] = "ms"
    with pytest.raises(ValueError, match="duration"):
        check_copy(path, copy)


def test_a_file_with_an_unfinished_commit_waits(path):
    journal = path.with_name(f".{path.name}.journal")
    journal.touch()
    compressor(path).sweep()
    journal.unlink()
    assert is_untouched(path)


def hang(path):
    """An empty object of no length, at the start of the first global heap."""
    content = bytearray(path.read_bytes())
    place = content.index(b"GCOL") + 16
    content[place : place + 16] = bytes(16)
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "limit_seconds", "words"),
    [(hang, 1.0, "took over"), (lambda path: os.truncate(path, 9000), 60, "trunc")],
)
def test_a_damaged_file_stays_and_is_named_once(path, caplog, damage, limit_seconds, words):
    damage(path)
    content = path.read_bytes()
    sweeper = compressor(path, limit_seconds=limit_seconds)
    sweeper.sweep()
    sweeper.sweep()
    [warning] = warnings(caplog)
    assert path.name in warning and words in warning
    assert path.read_bytes() == content and list(path.parent.iterdir()) == [path]


def test_stop_ends_a_child_that_hangs(path, caplog):
    hang(path)
    others = set(psutil.Process().children())
    sweeper = compressor(path)
    sweeper.start()
    [child] = wait_for(lambda: set(psutil.Process().children()) - others)
    wait_for(lambda: child.nice() == 19)
    sweeper.stop()
    assert not child.is_running() and not warnings(caplog) and list(path.parent.iterdir()) == [path]


def test_a_disk_without_room_leaves_the_original(path, caplog):
    compressor(path, reserve_megabytes=shutil.disk_usage(path).free / 1e6).sweep()
    assert is_untouched(path) and "no room" in warnings(caplog)[0]
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        compressor(path).sweep()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert is_untouched(path) and len(warnings(caplog)) == 2


@pytest.mark.long
def test_a_refused_replacement_is_tried_again_with_the_same_copy(path, monkeypatch):
    """As on Windows, while a reader has the file open."""

    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    sweeper = compressor(path)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", refuse)
        sweeper.sweep()
    assert path.read_bytes() == RELEASED.read_bytes()
    [copy] = [one.stat().st_ino for one in path.parent.glob(".*")]
    sweeper.sweep()
    assert path.stat().st_ino == copy and list(path.parent.iterdir()) == [path]
    check_copy(RELEASED, path)


def test_a_kill_during_the_copy_loses_nothing(path):
    code = (
        "import pathlib, sys; from tofstream.sinks.archive.compressor import Compressor\n"
        "Compressor(pathlib.Path(sys.argv[1]), 'test', lambda _: False, 0).sweep()"
    )
    with subprocess.Popen([sys.executable, "-c", code, path.parent]) as daemon:
        [child] = wait_for(psutil.Process(daemon.pid).children)
        wait_for(lambda: list(path.parent.glob(".*")) or is_compressed(path))
        daemon.kill()
    assert is_compressed(path) or path.read_bytes() == RELEASED.read_bytes()
    compressor(path).sweep()
    assert list(path.parent.iterdir()) == [path]
    check_copy(RELEASED, path)
    assert not child.is_running() or child.status() == psutil.STATUS_ZOMBIE


def test_the_expected_size_is_what_the_writer_adds(tmp_path):
    guests = made.guests({43.09: 200})
    sizes = []
    for spectra in (600, 3000):
        rows = [made.row(second, guests) for second in range(spectra)]
        others = [made.interval(minute, guests) for minute in range(spectra // 60)]
        [path] = made.write(tmp_path / str(spectra), [*rows, *others])
        sizes.append(path.stat().st_size)
    expected = daily_size(made.layout(), 1.0, 60.0, 600.0).written_megabytes
    assert (sizes[1] - sizes[0]) / 2400 * 86400 / 1e6 == pytest.approx(expected, rel=0.1)
    assert any(f"every 1 s: {expected:.0f} MB" in line for line in describe_station(made.STATION, made.layout()))
