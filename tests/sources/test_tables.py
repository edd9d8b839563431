"""However a table was saved or damaged, it gives its own values or a clean refusal."""

import contextlib
import csv
import io
import logging
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sources.tables.numbers import read_numbers
from tofstream.sources.tables.table import read_table
from tofstream.station.ion_list import ions_of
from tofstream.station.peak_lists import read_peak_list

NUMBER_STYLES = {
    "plain": lambda value: f"{value:.2f}",
    "comma": lambda value: f"{value:.2f}".replace(".", ","),
    "grouped": lambda value: f"{value:,.2f}",
    "german": lambda value: f"{value:,.2f}".translate(str.maketrans(".,", ",.")),
    "french": lambda value: f"{value:,.2f}".translate(str.maketrans(".,", ",\u202f")),
    "swiss": lambda value: f"{value:,.2f}".replace(",", "'"),
    "exponent": lambda value: f"{value:.12E}",
    "unit": lambda value: f"{value:.2f} nm",
}
TIME_STYLES = (
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M:%S", "%d %b %Y %H:%M:%S"),
    *("%B %d, %Y %I:%M:%S %p", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p"),
)
ROWS = st.lists(st.tuples(st.integers(1, 10**9), st.integers(10**9, 2 * 10**9)), min_size=1, max_size=5)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


@given(
    rows=ROWS,
    numbers=st.sampled_from(sorted(NUMBER_STYLES)),
    times=st.sampled_from(TIME_STYLES),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    line_end=st.sampled_from(["\n", "\r\n"]),
    title=st.sampled_from(["", "Steps of March\n\n", "# size, start\n"]),
)
def test_every_style_gives_the_values_that_were_written(
    path, rows, numbers, times, delimiter, encoding, line_end, title
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=line_end)
    writer.writerow(["Diameter (nm)", "Start time"])
    moments = [datetime.fromtimestamp(start, UTC) for _, start in rows]
    for (hundredths, _), moment in zip(rows, moments, strict=True):
        writer.writerow([NUMBER_STYLES[numbers](hundredths / 100), f"{moment:{times}}"])
    path.write_bytes((title + text.getvalue()).encode(encoding))
    read = read_table(path, ["diameter", "start"])
    assert [row.number("diameter") for row in read] == pytest.approx([size / 100 for size, _ in rows], rel=1e-12)
    if "/" in times and all(one.day <= 12 for one in moments) and any(one.day != one.month for one in moments):
        with pytest.raises(UserError, match="either number may be the day"):
            [row.time("start") for row in read]
    else:
        assert [row.time("start") for row in read] == [start for _, start in rows]


@given(places=st.lists(st.integers(0, 10**6), min_size=1, max_size=2))
def test_stray_quotes_never_lose_a_row_in_silence(path, places):
    lines = ["C6H7+,benzene", "C3H7O+,acetone", "C7H9+,toluene", "C5H9+,isoprene"]
    text = "\n".join(lines)
    for place in places:
        text = text[: place % len(text)] + '"' + text[place % len(text) :]
    path.write_text(f"ion,name\n{text}\n")
    with contextlib.suppress(UserError), logged() as warnings:
        labels = [ion.label for ion in ions_of(read_peak_list(path), 1)]
        assert labels == [line.partition(",")[0] for line in lines] or "runs over" in warnings.getvalue()


@contextlib.contextmanager
def logged():
    handler = logging.StreamHandler(io.StringIO())
    logging.getLogger("tofstream").addHandler(handler)
    try:
        yield handler.stream
    finally:
        logging.getLogger("tofstream").removeHandler(handler)


@given(
    header=st.sampled_from([b"", b"ion,mz,k\n", b"ion;x0;fit\n", b"mz\n", b"PK\x03\x04", b"# coding: hex\n"]),
    body=st.binary(max_size=40) | st.text('CHO0139+-.,;"e[]()\n ', max_size=60).map(str.encode),
)
def test_any_bytes_give_sound_values_or_one_line(path, header, body):
    path.write_bytes(header + body)
    try:
        assert all(0.4 < ion.mz < 1e6 for ion in ions_of(read_peak_list(path), 1))
    except UserError as error:
        assert str(path) in str(error)
    with contextlib.suppress(UserError):
        assert read_numbers(path, 4).shape[1] == 4


@pytest.mark.parametrize(
    ("text", "start", "diameter"),
    [
        ("start (UTC+1),size (µm)\n2026-03-14 10:30,0.3", 1773480600, 300),
        ("start,diameter_nm\n46095.39583333,300", 1773480600, 300),
        ("start,size\nUTC,µm\n2026-03-14 09:30,0.3", 1773480600, 300),
        ("start;size;note\n2026-03-14 09:30;2.400;1.250,5", 1773480600, 2400),
    ],
)
def test_a_headings_unit_counts(path, text, start, diameter):
    path.write_text(text, encoding="utf-8")
    [row] = read_table(path, ["diameter", "start"])
    assert (row.time("start"), row.number("diameter")) == (start, diameter)


def test_local_times_are_not_taken_for_utc(path):
    path.write_text("start (CET)\n2026-03-14 10:30")
    with pytest.raises(UserError, match="'CET' is not known"):
        read_table(path, ["start"])[0].time("start")
