"""The archive of every profile, before the IOOS compliance checker."""

from functools import cache
from itertools import islice
from unittest import mock

import h5py
import netCDF4
import pytest
from compliance_checker.base import BaseCheck
from compliance_checker.cf import util
from compliance_checker.cf.cf import CF1_10Check
from compliance_checker.suite import CheckSuite
from support import ROOT

from tofstream.analysis.analyser import make_analyser
from tofstream.analysis.profiles import PROFILES
from tofstream.simulator.catalogue import INSTRUMENTS
from tofstream.sinks.archive.units import unit_label
from tofstream.station.station import make_station

# The first subtracts the labels of `ion`, and the second takes every group to have a dimension `time`.
CHECKS_THAT_CRASH = {
    "check_coordinate_variables_strict_monotonicity",
    "check_invalid_same_named_dimension_across_groups",
}


def archive_of(profile, folder):
    station = make_station({"archive": {"directory": str(folder)}}, profile)
    analysis = make_analyser(station.method)
    writer = station.archive_writer(analysis.layout)
    for spectrum, _ in islice(INSTRUMENTS[profile]().run(0, 1.7e9), 2):
        writer.write(analysis.analyse(spectrum))
    writer.write(analysis.finish())
    writer.close()
    return writer.paths[0]


def flattened(file, group, names):
    """The checker looks at no variable in a group, so each group becomes a file, with the dimensions that it uses."""
    flat = netCDF4.Dataset(f"{group.name}.nc", "w", diskless=True)
    flat.setncatts(file.__dict__)
    variables = {name: group[name] for name in names}
    for name in names:
        variables |= {one: (group if one in group.variables else file)[one] for one in group[name].dimensions}
    for name, variable in variables.items():
        for dimension, size in zip(variable.dimensions, variable.shape, strict=True):
            if dimension not in flat.dimensions:
                flat.createDimension(dimension, size)
        copy = flat.createVariable(name, variable.dtype, variable.dimensions)
        copy.setncatts(variable.__dict__)
        if variable.size:
            copy[:] = variable[:]
    return flat


def errors(dataset):
    suite = CheckSuite()
    suite.checkers = {"cf": CF1_10Check}
    results, crashes = suite.run_all(dataset, ["cf"], skip_checks=[])["cf"]
    assert len(results) > 10 and set(crashes) <= CHECKS_THAT_CRASH
    failed = [one for one in results if one.weight == BaseCheck.HIGH and one.value[0] < one.value[1]]
    return [f"{one.name}: {message}" for one in failed for message in one.msgs or ["failed"]]


@pytest.fixture(scope="module", autouse=True)
def standard_names_read_once():
    with mock.patch.object(util, "StandardNameTable", cache(util.StandardNameTable)):
        yield


@pytest.fixture(scope="module")
def passed():
    """Most variables are the same in every profile, and the checker's time grows with the square of their number."""
    return set()


@pytest.mark.parametrize("profile", PROFILES)
def test_the_checker_finds_no_error(profile, tmp_path, passed):
    # The checker wants the name to end in .nc.
    with netCDF4.Dataset(archive_of(profile, tmp_path).rename(tmp_path / "archive.nc")) as file:
        assert profile in file.title and "tofstream" in file.history
        for group in (file, *file.groups.values()):
            declared = {
                repr((group.name, name, one.dtype, one.dimensions, one.__dict__)): name
                for name, one in group.variables.items()
            }
            if group is file and not passed:
                assert not errors(file)
            elif names := [name for declaration, name in declared.items() if declaration not in passed]:
                with flattened(file, group, names) as flat:
                    assert not errors(flat), group.name
            passed.update(declared)


def test_the_checker_refuses_the_units_of_an_old_file_in_a_group_too():
    old_path = min((ROOT / "tests/stored/archive-1").iterdir())
    with netCDF4.Dataset(old_path) as file, flattened(file, file["peaks"], ["rate"]) as flat:
        assert any("ions/s" in error for error in errors(flat))


def test_old_and_new_files_name_their_units_alike(tmp_path):
    old_path = min((ROOT / "tests/stored/archive-1").iterdir())
    with h5py.File(old_path, locking=False) as old, h5py.File(archive_of("acsm", tmp_path)) as new:
        assert new["ion_rate"].attrs["units"] == "count s-1" and unit_label(new["ion_rate"]) == "ions/s"
        for name in ("ion_rate", "ion_mz", "duration", "species/organic_spectrum", "model/fit_data"):
            assert unit_label(new[name]) == old[name].attrs["units"] == unit_label(old[name])
        assert new["species/unit"][0] == old["species/unit"][0]
