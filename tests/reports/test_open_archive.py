import math
import shutil
from dataclasses import replace
from datetime import UTC, date, datetime

import h5py
import made_results as made
import numpy as np
import pytest
import xarray
from archives.growing import append_for_ever, mistakes_of_open_archive
from made_results import START, guests, interval, row
from rig import spoil_heaps, wait_for
from support import ROOT

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Flag, IonFlag
from tofstream.reports.tree.opening import open_archive
from tofstream.sinks.archive.compressed_copy import write_copy
from tofstream.sinks.archive.reader import Archive
from tofstream.sinks.archive.writer import ArchiveWriter

RELEASED = ROOT / "tests/stored/archive-1"
NONE = guests({})


def write(folder, records, instrument="test", **changes):
    writer = ArchiveWriter(folder, instrument, replace(made.layout(), **changes), "{}", 86400, False)
    writer.write(records)
    writer.close()
    return writer.paths[0]


def seconds(times):
    return ((times.values - np.datetime64(START, "s")) / np.timedelta64(1, "s")).tolist()


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return made.write_example(tmp_path_factory.mktemp("example"))


def test_one_file_reads_as_xarray_reads_it(example):
    tree = open_archive(example)
    with xarray.open_datatree(example) as plain:
        assert set(tree.groups) == set(plain.groups)
        # The file has its guests in order of arrival.
        plain["guests"] = plain["guests"].isel(guest=np.argsort(plain["guests/guest"].values))
        xarray.testing.assert_equal(tree, plain)
    assert tree["ion_rate"].attrs["units"] == "count s-1" and seconds(tree["species/interval"]) == [0, 60, 120]


def test_a_released_archive_joins_a_new_and_compressed_one_with_other_ions(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "data")
    ions = ("new", *made.layout().ions[:0:-1])
    model = made.model(guests({43.09: 1}))
    new = write(tmp_path, [model, row(0, guests({43.09: 9})), interval(0)], ions=ions)
    write_copy(new, folder / new.name)
    tree = open_archive(str(folder))
    assert tree.sizes["time"] == 156 and tree["time"].values[-1] == np.datetime64("2023-11-15T00:00")
    rates, flags = tree["ion_rate"].load(), tree["ion_flags"].load()
    for path, rows in ((min(RELEASED.iterdir()), slice(155)), (new, slice(155, None))):
        with h5py.File(path, locking=False) as file:
            labels = list(file["ion"].asstr())
            np.testing.assert_array_equal(rates.sel(ion=labels)[rows], file["ion_rate"])
            np.testing.assert_array_equal(tree["ion_mz"].sel(ion=labels[0]), file["ion_mz"][0])
            assert rates.drop_sel(ion=labels)[rows].isnull().all() and len(labels) < tree.sizes["ion"]
            assert (flags.drop_sel(ion=labels)[rows] == IonFlag.NOT_MEASURED).all()
            place = file["model/fit_component_ion"][0, 0, 0]
            joined = int(tree["model/fit_component_ion"][0 if rows.start is None else -1, 0, 0])
            assert tree["ion"].values[joined] == labels[place]
    np.testing.assert_array_equal(tree["guests/rate"][-2:, 0], [np.nan, 9])
    np.testing.assert_array_equal(tree["species/check_failed"][:, 0], [np.nan, 0])
    assert tree["alerts/advice"].values.tolist() == [""] * 4 and rates.attrs["unit_label"] == "ions/s"
    lazy = open_archive(folder)["ion_rate"]
    for key in [(-1, 3), (slice(None, None, -7), [5, 0, 5]), ([155, 2, 154], slice(-3, None)), (slice(0), 1)]:
        np.testing.assert_array_equal(lazy[key], rates[key])


def test_a_replaced_part_goes_with_its_guests(tmp_path):
    part = {"flags": Flag.PARTIAL_INTERVAL, "sample_seconds": 5.0}
    write(tmp_path, [interval(0, guests({30.2: 1}), seq=1), interval(1, guests({30.2: 2}), seq=2, **part)])
    whole = interval(1, guests({30.2: 3, 40.5: 4}), seq=3, flags=Flag(0), replaces_part=True)
    write(tmp_path, [whole, interval(2, seq=4, **part)])
    tree = open_archive(tmp_path)
    exported = [seq for _, block in Archive(tmp_path).blocks("species/", ["seq"], 0, math.inf) for seq in block["seq"]]
    assert tree["species/seq"].values.tolist() == exported == [1, 3, 4]
    assert tree["interval_guests/rate"].values.tolist() == [1, 3, 4]
    assert tree["interval_guests/row"].values.tolist() == [0, 1, 1]


def test_rows_come_in_order_of_time_within_the_period(tmp_path):
    model = replace(made.model(guests({43.09: 1})), time=START)
    for some in ((0, 4, 2, 8), (3, 5), (20, 21)):
        write(tmp_path, [model, *(row(second, NONE) for second in some)])
    tree = open_archive(tmp_path)
    assert tree["seq"].values.tolist() == seconds(tree["time"]) == [0, 2, 3, 4, 5, 8, 20, 21]
    assert open_archive(tmp_path, date(2023, 11, 15), START + 3)["seq"].values.tolist() == [0, 2]
    for start in ("2023-11-15 01:00:04+01:00", np.datetime64(START + 4, "s"), datetime.fromtimestamp(START + 4, UTC)):
        part = open_archive(tmp_path, start, "2023-11-15 00:00:21")
        assert part["seq"].values.tolist() == [4, 5, 8, 20]
        assert seconds(part["model/start"]) == seconds(tree["model/start"]) == [0]


def test_a_species_whose_unit_changes_is_never_blended(tmp_path):
    layout = made.layout()
    name, unit = layout.species[0], layout.species_units[0]
    write(tmp_path, [interval(0, value=np.ones(len(layout.species)))])
    write(tmp_path, [interval(1, value=np.ones(len(layout.species)))], species_units=("ppt", *layout.species_units[1:]))
    species = open_archive(tmp_path)["species"]
    both = [f"{name} ({unit})", f"{name} (ppt)"]
    assert name not in species["name"] and species["unit"].sel(name=both).values.tolist() == [unit, "ppt"]
    np.testing.assert_array_equal(species["value"].sel(name=both), [[1, np.nan], [np.nan, 1]])


def test_values_are_read_when_they_are_used(example, tmp_path):
    shutil.copy(example, tmp_path)
    tree = open_archive(tmp_path)
    (tmp_path / example.name).unlink()
    assert "Group: /species" in repr(tree)
    with pytest.raises(UserError, match="is gone"):
        tree["ion_rate"].load()


def test_mistakes_are_user_errors(example, tmp_path):
    for arguments, words in [
        ((tmp_path / "none",), "no such file"),
        ((None,), "not a path"),
        ((ROOT / "tests/stored/raw-1",), "holds no tofstream archive"),
        ((ROOT / "README.md",), "cannot be read"),
        ((example, "soon"), "start: 'soon' is not a time"),
        ((example, None, np.datetime64("NaT", "s")), "not a time"),
        ((example, START, START), "not before"),
        ((example, "2030-01-01"), "nothing in this period"),
    ]:
        with pytest.raises(UserError, match=words):
            open_archive(*arguments)
    for instrument in ("one", "other"):
        write(tmp_path, [row(0, NONE)], instrument)
    with pytest.raises(UserError, match="its own folder"):
        open_archive(tmp_path)


@pytest.mark.parametrize("is_open_already", [False, True])
def test_a_file_on_which_hdf5_hangs_is_named(tmp_path, is_open_already):
    path = write(tmp_path, [row(0, NONE)])
    tree = open_archive(path) if is_open_already else None
    spoil_heaps(path, most=100)
    with pytest.raises(UserError, match=f"{path.name}: damaged"):
        (tree or open_archive(path))["run"].load()


def test_a_growing_file_always_reads_whole(tmp_path):
    with append_for_ever(tmp_path, 0.02):
        wait_for(lambda: list(tmp_path.glob("*.h5")))
        early = open_archive(tmp_path)
        assert not any(mistakes_of_open_archive(tmp_path) for _ in range(4))
        wait_for(lambda: open_archive(tmp_path).sizes["time"] > early.sizes["time"])
        assert early["seq"].values.tolist() == list(range(early.sizes["time"]))
