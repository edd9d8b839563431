import os
import resource
import signal
import time
from collections import deque
from dataclasses import replace
from itertools import count

import pytest
from faults import rows_if_sound
from rig import archived
from workloads import analysis_for, simulate

from tofstream.simulator.aerosol import acsm
from tofstream.sinks.archive import staged_file
from tofstream.sinks.archive.disk import delete_old_files
from tofstream.station.station import make_station


@pytest.fixture(scope="module")
def run():
    return simulate(analysis_for("acsm"), acsm(), 10)


def writer_in(folder, run):
    return replace(make_station({}, "acsm"), archive_directory=folder).archive_writer(run.layout, durable=True)


def rows(run, numbers):
    return deque(replace(run.rows[-1], seq=seq, time=1.7e9 + seq) for seq in numbers)


class Death(BaseException):
    pass


@pytest.mark.long
def test_a_writer_that_dies_between_any_two_writes_leaves_whole_rows(run, tmp_path, monkeypatch):
    write_at = staged_file._write_at
    for allowed in count(0, 3):
        writer, writes = writer_in(folder := tmp_path / str(allowed), run), count()
        writer.write(rows(run, range(30)))

        def write_or_die(*arguments, allowed=allowed, writes=writes):
            if next(writes) == allowed:
                raise Death
            write_at(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(staged_file, "_write_at", write_or_die)
            try:
                writer.write(rows(run, range(30, 100)))
                break
            except Death:
                assert rows_if_sound(writer.paths[0]) == 30
            finally:
                writer._file.root.close()
        staged_file.recover(folder)
        assert archived(folder, "seq").tolist() == list(range(100 if allowed > 1 else 30))
        assert list(folder.iterdir()) == writer.paths
    assert allowed > 10


def test_a_write_that_fails_keeps_its_rows_for_the_next_file(run, tmp_path):
    writer, waiting = writer_in(tmp_path, run), rows(run, range(30, 500))
    writer.write(rows(run, range(30)))
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (writer.paths[0].stat().st_size + 50_000, limits[1]))
    try:
        with pytest.raises(OSError):
            writer.drain(waiting)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    writer.drain(waiting)
    writer.close()
    assert [rows_if_sound(path) for path in sorted(tmp_path.iterdir())] == [30, 470]


@pytest.mark.parametrize(("clock_error_days", "kept"), [(0, [0, 1, 2, 3]), (1000, [0, 1, 2, 3]), (-3, [*range(7)])])
def test_only_our_own_old_files_are_deleted(tmp_path, clock_error_days, kept):
    others = [tmp_path / "notes.h5", tmp_path / "other_20200101T000000Z.h5"]
    ours = [tmp_path / f"acsm_202001{20 - age}T000000Z.h5" for age in range(9)]
    for age, path in enumerate(ours + others):
        path.touch()
        os.utime(path, (time.time() - 86400 * (age + clock_error_days),) * 2)
    delete_old_files(tmp_path, "acsm", 3.5, 86400)
    assert set(tmp_path.iterdir()) == {*others, *(ours[age] for age in kept)}
