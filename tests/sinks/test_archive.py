import json
from dataclasses import replace
from itertools import islice

import h5py
import numpy as np
import pytest
import xarray
from rig import archived, tofstream, write_tofwerk

from tofstream.simulator.aerosol import acsm
from tofstream.sinks.archive.reader import Archive

MIDNIGHT = 1_700_006_400


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two vendor files across midnight, named in the wrong order, and their archive."""
    folder = tmp_path_factory.mktemp("archive")
    spectra = [spectrum for spectrum, _ in islice(replace(acsm(), duration=2.0).run(0, MIDNIGHT - 30), 30)]
    (folder / "station.toml").write_text(
        '[instrument]\nprofile = "acsm"\n[species]\ninterval = 10\n[ions]\nfile = "ions.csv"'
    )
    (folder / "ions.csv").write_text("ion,mz\nN2+,\nO2+,\n<script>$x^{$</script>,43.03\n")
    files = write_tofwerk(folder / "a.h5", spectra[20:]), write_tofwerk(folder / "b.h5", spectra[:20])
    done = tofstream("process", *files, "--config", folder / "station.toml", "--out", folder / "out")
    assert done.returncode == 0, done.stderr
    return folder


def test_files_rotate_at_midnight_and_each_stands_alone(folder):
    paths = sorted((folder / "out").iterdir())
    assert [path.name for path in paths] == ["acsm_20231114T235930Z.h5", "acsm_20231115T000000Z.h5"]
    assert archived(folder / "out", "time").tolist() == list(range(MIDNIGHT - 30, MIDNIGHT + 30, 2))
    for path in paths:
        with h5py.File(path) as file:
            assert file.attrs["format_version"] == 1 and file.attrs["software_version"]
            assert json.loads(file.attrs["settings"])["species"]["interval"] == 10
            assert len(file["species/time"]) == 3
            assert set(file["model_version"]) <= set(file["model/version"])


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_xarray_opens_it_with_names_and_times(folder, engine):
    with xarray.open_datatree(min((folder / "out").iterdir()), engine=engine) as tree:
        assert tree["ion_rate"].dims == ("time", "ion") and tree["calibration"].shape == (15, 3)
        assert tree["time"].values[0] == np.datetime64("2023-11-14T23:59:30")
        assert tree["ion_rate"].sel(ion="O2+").mean() == pytest.approx(24_200, rel=0.01)
        assert tree["species/value"].dims == ("interval", "name")
        assert "no_calibration" in tree["flags"].attrs["flag_meanings"]


def test_processing_again_adds_only_what_is_new_and_a_bad_file_stops_no_other(folder, tmp_path):
    for files, rows in ((["b.h5"], 20), (["b.h5", "a.h5"], 30)):
        paths = [folder / name for name in (*files, "station.toml")]
        done = tofstream("process", *paths, "--profile", "acsm", "--out", tmp_path)
        assert done.returncode == 2 and "station.toml" in done.stderr and len(archived(tmp_path, "time")) == rows
    assert archived(tmp_path, "species/replaces_part").tolist() == [0, 0, 1]
    assert tofstream("process", folder / "a.h5", "--profile", "generic", "--out", tmp_path).returncode == 0
    assert len(list(tmp_path.glob("generic_*.h5"))) == 1
    export = "export", tmp_path, "--ions", "--csv", tmp_path / "ions.csv"
    assert "Wrote 40 rows" in (done := tofstream(*export)).stdout and "same time" in done.stderr
    assert "its own folder" in tofstream(*export, "--average", 600).stderr
    assert not Archive(tmp_path).doubling(0, MIDNIGHT + 10)


@pytest.mark.parametrize("source", ["out", "a.h5"])
def test_inspect_writes_one_page_and_keeps_labels_as_text(folder, tmp_path, source):
    done = tofstream("inspect", folder / source, "--config", folder / "station.toml", "--out", tmp_path / "page.html")
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and "href=" not in page
    assert page.count("<img") == page.count('src="data:image/png') >= 10
    assert "cannot separate" in page and "[184W]+" in page


@pytest.mark.long
def test_a_learned_model_can_be_pinned(folder, tmp_path):
    done = tofstream("inspect", folder / "out", "--out", tmp_path / "page.html", "--save-shape", tmp_path / "shape.csv")
    (tmp_path / "station.toml").write_text(
        'instrument.profile = "acsm"\n' + done.stdout[done.stdout.index("[peaks]") :]
    )
    assert (
        tofstream(
            "process", folder / "a.h5", "--config", tmp_path / "station.toml", "--as-live", "--out", tmp_path / "out"
        ).returncode
        == 0
    )
    assert not archived(tmp_path / "out", "flags").any()
    np.testing.assert_allclose(
        archived(tmp_path / "out", "model/shape")[-1], archived(folder / "out", "model/shape")[-1], atol=3e-3
    )
