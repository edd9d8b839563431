"""`report`, and its comparison with another instrument."""

import re

import made_results
import numpy as np
import pytest
from made_series import HOUR, NEW_YEAR, SHARES
from rig import tofstream
from scipy.stats import linregress

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.reports.delivery.comparison import compare, read_reference
from tofstream.reports.delivery.review import read_review
from tofstream.reports.delivery.selection import Selection
from tofstream.reports.delivery.series import read_species
from tofstream.sinks.archive.reader import Archive


def reference(folder, text, heading=None):
    (folder / "other.csv").write_text(text, encoding="utf-8")
    return read_reference(folder / "other.csv", heading)


def test_the_page_shows_the_period_and_regresses_the_well_covered_hours(turn_of_year, tmp_path):
    theirs = [10.0, 25.0, 500.0, 500.0, 500.0, 88.0, 99.0]
    lines = [f"{NEW_YEAR + (k - 2) * HOUR},{mass}" for k, mass in enumerate(theirs)]
    (tmp_path / "smps.csv").write_text("\n".join(["time,PM1 <x> (ug/m3)", *lines]))
    done = tofstream("report", turn_of_year, "--compare", "smps.csv", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    line = linregress([10, 25, 88, 99], SHARES.sum() * np.array([3.5, 9.5, 33.5, 39.5]))
    assert (
        f"{line.slope:.3f} × theirs {line.intercept:+.3f} µg/m³, r² = {line.rvalue**2:.3f}, from 4 pairs" in done.stdout
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == 8 and not re.search("<[bix]>|http", re.sub('src="[^"]*"', "", page))
    text = " ".join(re.sub("<[^>]*>", " ", page).split())
    for words in (
        "2024-01-01 01:00 2024-01-01 02:20 1.33",
        f"Org µg/m³ {100 * 31 / 42:.1f} %",
        "6 intervals are uncalibrated",
        "2023-12-31 22:00 240 1.4 1.1 1.2 3.5",
        "no_data critical 1",
        "invalid =Pump",
    ):
        assert words in text


def test_failed_checks_are_counted_and_a_comparison_that_fails_is_named(tmp_path):
    made_results.write_example(tmp_path / "a")
    problems = []
    other = reference(tmp_path, "start,mass\n2020-01-01,1\n2020-01-02,2\n2020-01-03,3")
    review = read_review(Selection(Archive(tmp_path / "a")), other, problems)
    count = review.checks["gain_steady"]
    assert (count.judged, count.failed_times) == (2, [made_results.START + 60])
    assert review.comparison is None and "shares only 0 times" in problems[0]


def test_a_finer_series_is_averaged_over_our_intervals(turn_of_year, tmp_path):
    total = SHARES.sum() * (1 + np.arange(120) // 10) + np.tile([1, -1], 60)
    lines = [f"{NEW_YEAR - 2 * HOUR + 60 * k};{2000 * mass:.1f};fine".replace(".", ",") for k, mass in enumerate(total)]
    other = reference(tmp_path, "\n".join(["Timestamp;PM1_ng_m3;Remarks", *lines]))
    found = compare(read_species(Selection(Archive(turn_of_year))), other)
    assert (found.ours.size, found.slope, found.intercept) == pytest.approx((12, 0.5, 0), abs=1e-9)


def test_a_named_column_is_read_without_its_marks_for_no_value(tmp_path):
    text = "start (UTC+1),PM10,PM1 [mg/m³]\n2024-01-01 03:00,9,-999\n2024-01-01 01:00,9,0.0021\n2024-01-01 02:00,9,\n"
    other = reference(tmp_path, text, "pm1")
    np.testing.assert_allclose(other.mass, [2.1, np.nan, np.nan])
    assert (other.start[0], other.end[-1]) == (NEW_YEAR, NEW_YEAR + 3 * HOUR)


@pytest.mark.parametrize(
    ("header", "cells", "words"),
    [
        ("time,PM1,PM10", "2024-01-0{},1,2", "--compare-column"),
        ("time,N (1/cm3)", "2024-01-0{},1", "unit"),
        ("time,mass", "2024-01-01,{}", "line 3: repeats"),
        ("start,end,mass", "2024-01-0{},2024-02-01,1", "its end"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, header, cells, words):
    with pytest.raises(UserError, match=words):
        reference(tmp_path, "\n".join([header, *map(cells.format, (1, 2, 3))]))
