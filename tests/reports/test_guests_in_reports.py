import shutil

import made_results as made
import pytest
from rig import tofstream
from simulated_archives import exported
from support import ROOT

from tofstream.reports.inspection.gathering import read_inspection
from tofstream.reports.inspection.model_figures import axis_curve, fit
from tofstream.reports.inspection.page import render_page

OLD_ARCHIVE = ROOT / "tests" / "stored" / "archive-1"


@pytest.fixture
def mixed(tmp_path):
    """Files without guests, axis or checks, and a later one with them."""
    folder = shutil.copytree(OLD_ARCHIVE, tmp_path / "archive")
    (folder / "test_20261221T102342Z.h5").unlink()  # it has no rows
    made.write_example(folder)
    return folder


def test_export_writes_a_row_for_each_guest_of_each_interval(mixed, tmp_path):
    rows = exported(mixed, tmp_path, "--guests", "--end", "2023-11-15 00:02", "--decimal-comma", delimiter=";")
    assert {(row["time_utc"], row["mz_sigma_ppm"], row["unit"]) for row in rows} == {
        ("2023-11-15 00:01:00", "5", "ions/s")
    }
    assert [(row["guest"], row["mz"], row["rate"]) for row in rows] == [
        ("430900", "43,090100", "210"),
        ("0", "60,100000", "7"),
        ("0", "61,100000", "-2"),
    ]
    assert rows[0]["rate_sigma"] == "21"


@pytest.mark.parametrize(
    ("options", "words"), [((), "holds no guests"), (("--average", 600), "--average"), (("--ions",), "only one")]
)
def test_export_says_why_it_writes_no_guests(tmp_path, options, words):
    done = tofstream("export", OLD_ARCHIVE, "--guests", "--csv", tmp_path / "out.csv", *options)
    assert done.returncode == 2
    assert words in done.stderr
    assert not (tmp_path / "out.csv").exists()


def test_inspect_shows_guests_the_axis_and_the_findings(mixed):
    inspection = read_inspection(mixed)
    page = render_page(inspection, "mixed")
    assert "Gain steady: failed</b> in 1 of the 2 interval(s)" in page
    assert "loss of &lt;b&gt;gain&lt;/b&gt;: 31.0 ± 2.0 %" in page
    assert "Look at the &lt;detector&gt;." in page
    assert "Valve timed: not known" in page
    assert "<td>43.0900</td><td>5.0</td><td>200</td><td>20</td><td>C3H7+</td>" in page
    assert "guest 43.090" in fit(inspection, 0).axes[0].get_legend_handles_labels()[1]
    [curve] = (line for line in axis_curve(inspection).axes[0].lines if line.get_label() == "curve")
    assert curve.get_ydata() == pytest.approx(curve.get_xdata() / 10, rel=1e-5)


def test_inspect_opens_an_archive_that_has_none_of_them():
    page = render_page(read_inspection(OLD_ARCHIVE), "old")
    assert "155 spectra" in page
    assert "Self-checks" not in page
    assert "bend of the mass axis" not in page
